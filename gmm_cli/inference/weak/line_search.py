"""The least value of a function of one number that is cheap to evaluate on a whole grid."""

import math
from collections.abc import Callable

import numpy as np

from gmm_cli.core.arrays import Array

# A dip is followed until a parabola through it promises less than this share of its value.
_GAIN = 1e-9
_MOST_DIPS, _MOST_STEPS = 3, 40
# The share of a step at which the slope at an end of the grid is read.
_PROBE = 1e-4
_GOLDEN = (3 - math.sqrt(5)) / 2

Function = Callable[[Array], Array]
"""Infinite where it is undefined."""
Sampled = tuple[float, float]
"""A number, and the function's value there."""


def least_on_grid(function: Function, grid: Array) -> Sampled:
    """The lowest point of the rising `grid`, or of its deepest dips once they are followed."""
    values = function(grid)
    points = list(zip(grid.tolist(), values.tolist(), strict=True))
    best = points[int(values.argmin())]
    padded = np.concatenate([[np.inf], values, [np.inf]])
    dips = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    for index in dips[np.argsort(values[dips])][:_MOST_DIPS].tolist():
        left, right = points[max(index - 1, 0)], points[min(index + 1, len(points) - 1)]
        low = points[index]
        if math.isinf(left[1] + right[1]):  # it falls towards where it is undefined
            continue
        if low in (left, right):  # at an end, only a fall inwards is worth following
            inner = low[0] + _PROBE * (left[0] + right[0] - 2 * low[0])
            if (low := (inner, float(function(np.array([inner]))[0])))[1] >= points[index][1]:
                continue
        best = min(best, _followed(function, left, low, right, best[1]), key=lambda p: p[1])
    return best


def _followed(
    function: Function, left: Sampled, low: Sampled, right: Sampled, rival: float
) -> Sampled:
    """By parabolas through the three lowest points, or else golden sections (Brent 1973)."""
    seen = [left, low, right]
    for _ in range(_MOST_STEPS):
        vertex, gain = _parabola(*sorted(sorted(seen, key=lambda point: point[1])[:3]))
        if left[0] < vertex < right[0]:
            if gain <= _GAIN * low[1]:
                break
        else:
            far = left if low[0] - left[0] > right[0] - low[0] else right
            vertex = low[0] + _GOLDEN * (far[0] - low[0])
        seen.append(new := (vertex, float(function(np.array([vertex]))[0])))
        inner = sorted([low, new])
        low = min(low, new, key=lambda point: point[1])
        left, right = (left, inner[1]) if low is inner[0] else (inner[0], right)
        depth = _depth(left, low, right)
        if low[1] - depth > rival or depth <= _GAIN * low[1]:
            break
    return low


def _depth(left: Sampled, low: Sampled, right: Sampled) -> float:
    """How far below `low` a convex function can fall between its neighbours."""
    before, after = low[0] - left[0], right[0] - low[0]
    if not before or not after:
        return 0.0
    return max((left[1] - low[1]) * after / before, (right[1] - low[1]) * before / after)


def _parabola(a: Sampled, b: Sampled, c: Sampled) -> tuple[float, float]:
    """Where the parabola through three rising points is least, and how far below them; else NaN."""
    if not a[0] < b[0] < c[0]:
        return math.nan, math.nan
    first, second = (b[1] - a[1]) / (b[0] - a[0]), (c[1] - b[1]) / (c[0] - b[0])
    if not 0 < (curvature := (second - first) / (c[0] - a[0])) < math.inf:
        return math.nan, math.nan
    vertex = (a[0] + b[0] - first / curvature) / 2
    lowest = min(a, b, c, key=lambda point: point[1])
    return vertex, curvature * (vertex - lowest[0]) ** 2
