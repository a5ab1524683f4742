"""An objective with some parameters held and the others minimised out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array, Mask
from gmm_cli.estimators.search.newton import Objective, Point, minimise

_MOST_STEPS = 30
# A profile is read to a few digits, so its searches stop at this share of the objective.
_TOLERANCE = 1e-10


def minimise_others(
    objective: Objective, starts: Iterable[Array], free: Mask, bounds: tuple[Array, Array]
) -> Point:
    """The lowest point that is reached from any start by moving only the `free` parameters."""
    return min((_from(objective, start, free, bounds) for start in starts), key=lambda p: p.value)


@dataclass
class GlobalProfile:
    objective: Objective
    free: Mask
    bounds: tuple[Array, Array]
    errors: Array

    def __call__(self, starts: Sequence[Array]) -> Point:
        return minimise_others(self.objective, starts, self.free, self.bounds)


def _from(objective: Objective, start: Array, free: Mask, bounds: tuple[Array, Array]) -> Point:
    best = Point.undefined(start)

    def partial(others: Array) -> Point:
        nonlocal best
        theta = start.copy()
        theta[free] = others
        point = objective(theta)
        if point.is_finite and point.value <= best.value:
            best = point
        curvature = point.curvature[np.ix_(free, free)]
        return Point(others, point.value, point.gradient[free], curvature, point.size)

    lower, upper = (bound[free] for bound in bounds)
    if free.any():
        minimise(
            partial, np.clip(start[free], lower, upper), (lower, upper), _MOST_STEPS, _TOLERANCE
        )
    else:
        partial(start[free])
    return best
