"""Parameters without a finite optimum. Far out the gradient vanishes, as it does at a minimum."""

from collections.abc import Callable, Iterator

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.estimators.search.newton import Minimum

# A direction is probed if going as far again is predicted to change the objective by less than
# this share. The test is lax, since it only spares the probes.
_FADED = 1e-5
# The same for an eigenvalue of the curvature, scaled to a unit diagonal.
_WEAK = 1e-8
# A rise below this share of the objective is rounding, or means nothing in any sample.
LEVEL = 1e-7
# On the way back a runaway rises by at least so many times that, and outwards not at all.
_STEEP = 1e3
_PROBES = (0.1, 1.0, 9.0)
# Parts of a direction below this share of the way that they came are the error of its estimate.
_STRAY = 1e-3


def runaway_direction(
    value: Callable[[Array], float],
    found: Minimum,
    start: Array,
    bounds: tuple[Array, Array],
    rounding: float = 0.0,
) -> Array | None:
    """A direction in which the objective has fallen to the end of the search, and never rises.

    `rounding` is the noise of an objective that is zero.
    """
    point = found.point
    level = LEVEL * point.size + rounding

    def rise(step: Array) -> float:
        with np.errstate(all="ignore"):
            return value(np.clip(point.theta + step, *bounds)) - point.value

    def stays_level(direction: Array) -> bool:
        rises = filter(np.isfinite, (rise(multiple * direction) for multiple in _PROBES))
        return next(rises, np.inf) <= level and all(other <= level for other in rises)

    for direction in _suspects(found, start):
        if stays_level(direction) and not rise(-direction) <= _STEEP * level:
            return direction
    return None


def _suspects(found: Minimum, start: Array) -> Iterator[Array]:
    """Parameters that have lost their effect, together and alone, and combinations that have."""
    point, scale = found.point, found.point.scale
    theta, travel = point.theta, point.theta - start
    way = np.where(np.abs(travel) > np.abs(theta) / 2, travel, theta) * ~found.at_bound
    size = max(point.size, found.initial_size)
    faded = (way != 0) & ((np.abs(np.diag(point.curvature)) * way**2 <= _FADED * size) | (not size))
    if faded.sum() > 1:
        yield way * faded
    yield from np.diag(way)[faded]
    values, axes = np.linalg.eigh(point.curvature / scale / scale[:, None])
    weak = axes[:, np.abs(values) < _WEAK]
    combination = weak @ (weak.T @ (way * scale)) / scale
    combination[np.abs(combination) <= _STRAY * np.abs(way)] = 0
    if combination.any():
        yield combination
