"""Looking for a second solution of an exactly identified model."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.estimators.search.cautious import creep
from gmm_cli.estimators.search.multistart import (
    ObjectiveOf,
    dispersed,
    rough_minimum,
    start_scale,
    thinned,
)
from gmm_cli.estimators.search.newton import Point, Quadratic
from gmm_cli.estimators.search.section import OptimizerSpec
from gmm_cli.models.model import MomentModel

# Moments that are scaled to about one count as zero below the root of this.
_ROOT = 1e-12
# A search is on its way to a known root once that root's linear model is right to this share.
_LINEAR = 0.2
# A walk from the root stops at these multiples of a parameter's size, and shares of the way to its
# bound. So many parameters are walked, and so many searches begin on each side.
_MULTIPLES, _SHARES = 0.4 * 3.0 ** np.arange(8), np.array([0.25, 0.5, 0.75, 0.98])
_MOST_AXES, _MOST_STARTS = 4, 2
# They begin in short steps, so as not to leap back to the known root.
_SHORT_STEPS, _FIRST_RADIUS = 8, 0.25


class _Known(Exception):
    """Ends a search that would only find a root again."""


def other_roots(
    model: MomentModel, objective_of: ObjectiveOf, rows: Array, known: Array, options: OptimizerSpec
) -> Iterator[Array]:
    """Other points at which `rows` times ḡ seems to be zero. Large samples are thinned first."""
    sketch = thinned(model)
    if options.is_derivative_free:  # screening needs derivatives
        yield from dispersed(sketch, known, options)
        return
    plain = objective_of(sketch)
    roots = [plain(known) if sketch is model else rough_minimum(sketch, plain, known)]

    def objective(theta: Array) -> Point:
        point = plain(theta)
        if point.is_finite and any(_leads_to(point, root) for root in roots):
            raise _Known
        return point

    starts = [(start, _SHORT_STEPS) for start in _beyond_folds(sketch, rows, roots[0].theta)]
    for start, steps in starts + [(start, 0) for start in dispersed(sketch, known, options)]:
        with suppress(_Known):
            nearer = creep(objective, start, model.bounds, steps, _FIRST_RADIUS).theta
            if (end := rough_minimum(sketch, objective, nearer)).value <= _ROOT:
                roots.append(end)
                yield end.theta


def _leads_to(point: Point, root: Point) -> bool:
    """Whether the objective is what the root's curvature predicts, and Newton's step goes there."""
    gap = point.theta - root.theta
    predicted = gap @ root.curvature @ gap / 2
    if not abs(point.value - root.value - predicted) <= _LINEAR * predicted + _ROOT:
        return False
    left = gap + Quadratic(point, point.curvature, np.ones(len(gap), bool)).step()
    return bool(left @ root.curvature @ left / 2 <= _LINEAR**2 * predicted + _ROOT)


def _beyond_folds(model: MomentModel, rows: Array, root: Array) -> Iterator[Array]:
    """Points along each parameter at which the determinant of `rows` times G has changed sign.

    Neighbouring roots have determinants of opposite sign, as they have slopes in one dimension.
    """

    def sign(theta: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.linalg.slogdet(rows @ model.mean(theta)[1])[0])

    own, scale = sign(root), np.maximum(start_scale(model, root), np.abs(root))
    for axis in range(min(len(root), _MOST_AXES)):
        for bound, side in zip(model.bounds, (-1, 1), strict=True):
            distances, reach = scale[axis] * _MULTIPLES, abs(bound[axis] - root[axis])
            if np.isfinite(reach):
                distances = np.union1d(distances[distances < reach], reach * _SHARES)
            walk = root + side * np.outer(distances, np.arange(len(root)) == axis)
            yield from islice((theta for theta in walk if sign(theta) == -own), _MOST_STARTS)
