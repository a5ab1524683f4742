"""Parameters without a finite optimum. Far out the gradient vanishes, as it does at a minimum."""

from collections.abc import Callable

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.estimators.search.newton import Minimum, Point

# A direction is probed if going as far again is predicted to change the objective by less than
# this share. The test is lax, since it only spares the probes.
_FADED = 1e-5
# The same for an eigenvalue of the curvature, scaled to a unit diagonal.
_WEAK = 1e-8
# A rise below this share of the objective is rounding, or means nothing in any sample.
LEVEL = 1e-7
# So is what this share of the parameters would make of an exact fit.
_EXACT = 1e-13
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

    `rounding` is the noise that the data leave in an objective that is zero.
    """
    point = found.point
    level = LEVEL * point.size + rounding + np.sum((_EXACT * point.theta * point.scale) ** 2)

    def rise(step: Array) -> float:
        with np.errstate(all="ignore"):
            return value(np.clip(point.theta + step, *bounds)) - point.value

    def stays_level(direction: Array) -> bool:
        rises = filter(np.isfinite, (rise(multiple * direction) for multiple in _PROBES))
        return next(rises, np.inf) <= level and all(other <= level for other in rises)

    def runs_away(direction: Array) -> bool:
        if not (direction.any() and stays_level(direction)):
            return False
        return not rise(-direction) <= _STEEP * level

    theta, travel = point.theta, point.theta - start
    way = np.where(np.abs(travel) > np.abs(theta) / 2, travel, theta) * ~found.at_bound
    size = max(point.size, found.initial_size)
    # A search that starts where another ended has no size but its rounding.
    predicted = np.abs(np.diag(point.curvature)) * way**2
    faded = (way != 0) & ((predicted <= _FADED * size + level) | (not size))
    if alone := [direction for direction in np.diag(way)[faded] if runs_away(direction)]:
        return np.sum(alone, axis=0)
    together = way * faded * (faded.sum() > 1)
    return next(filter(runs_away, (together, _weakest_part(point, way))), None)


def _weakest_part(point: Point, way: Array) -> Array:
    """The part of the way that lies along combinations which have lost their effect."""
    scale = point.scale
    values, axes = np.linalg.eigh(point.curvature / scale / scale[:, None])
    weak = axes[:, np.abs(values) < _WEAK]
    part = weak @ (weak.T @ (way * scale)) / scale
    return np.where(np.abs(part) > _STRAY * np.abs(way), part, 0.0)
