"""Damped Newton minimisation within bounds, indifferent to the parameters' units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array, Mask
from gmm_cli.core.linalg import nonzero, symmetric

# Below this share of the objective, a predicted gain is too small to be seen in its value.
_ROUNDING = 1e-9
_CAUTIOUS_APPROACHES = 4


@dataclass(frozen=True)
class Point:
    """An objective at `theta`. `curvature` approximates the Hessian, as Gauss-Newton does.

    `size` is what a change in `value` is measured against.
    """

    theta: Array
    value: float
    gradient: Array
    curvature: Array
    size: float

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.curvature.sum()))

    @property
    def scale(self) -> Array:
        return nonzero(np.sqrt(np.abs(np.diag(self.curvature))))

    @staticmethod
    def undefined(theta: Array) -> "Point":
        return Point(theta, np.inf, np.zeros_like(theta), np.eye(len(theta)), np.inf)


Objective = Callable[[Array], Point]


@dataclass(frozen=True)
class Minimum:
    """Where a search ended. `remaining` is the Newton step that is left, zero at a bound."""

    point: Point
    remaining: Array
    at_bound: Mask
    iterations: int

    def is_within(self, standard_errors: Array) -> bool:
        """Whether the gradient puts the true minimum a negligible distance away."""
        scale = self.point.scale
        rounding = 1e-9 * np.abs(self.point.theta * scale).max(initial=0) / scale
        return bool(np.all(np.abs(self.remaining) <= 1e-4 * standard_errors + rounding))

    def has_arrived(self, start: Array, standard_errors: Array) -> bool:
        """Far out an objective levels off, which the gradient cannot tell from a minimum."""
        has_run_away = np.any(np.abs(self.point.theta - start) > 1e6 * standard_errors)
        return not has_run_away and self.is_within(standard_errors)


class _Quadratic:
    """The local model of the objective in the parameters that no bound holds."""

    def __init__(self, point: Point, hessian: Array, free: Mask) -> None:
        self._free, self._scale = free, point.scale[free]
        scaled = hessian[free][:, free] / self._scale / self._scale[:, None]
        values, self._vectors = np.linalg.eigh(scaled)
        # Taking sizes turns the step away from a maximum or a saddle.
        self._values = np.maximum(np.abs(values), 1e-15 * np.abs(values).max(initial=1))
        self._slope = self._vectors.T @ (point.gradient[free] / self._scale)
        self.gain = float(self._slope**2 @ (1 / self._values))
        self.least_damping = float(self._values.min(initial=1))

    def step(self, damping: float = 0.0) -> Array:
        step = np.zeros(len(self._free))
        step[self._free] = -self._vectors @ (self._slope / (self._values + damping)) / self._scale
        return step


class _Search:
    def __init__(self, objective: Objective, bounds: tuple[Array, Array]) -> None:
        self.objective, (self.lower, self.upper) = objective, bounds
        self.damping = 0.0
        self.approaches = np.zeros(len(self.lower), int)

    def held(self, point: Point) -> Mask:
        pushes_down = (point.theta <= self.lower) & (point.gradient > 0)
        return pushes_down | ((point.theta >= self.upper) & (point.gradient < 0))

    def hessian(self, point: Point) -> Array:
        """By differences of the exact gradient, for when Gauss-Newton converges slowly."""
        sizes = 1e-6 * np.sqrt(point.size) / point.scale
        sizes = np.maximum(sizes, 1e-10 * np.abs(point.theta))
        sizes = np.where(point.theta + sizes > self.upper, -sizes, sizes)
        moved = [self.objective(point.theta + step) for step in np.diag(sizes)]
        if not (np.all(sizes) and all(other.is_finite for other in moved)):
            return point.curvature
        return symmetric(np.array([other.gradient - point.gradient for other in moved]).T / sizes)

    def advance(self, point: Point, quadratic: _Quadratic) -> Point | None:
        """A lower point, damping the step until there is one."""
        slack = _ROUNDING * point.size if quadratic.gain < _ROUNDING * point.size else 0.0
        for _ in range(60):
            wanted = point.theta + quadratic.step(self.damping)
            allowed = np.clip(wanted, self.lower, self.upper)
            # A model is often degenerate on its bound, so the first approaches stop short of it.
            is_cautious = (allowed != wanted) & (self.approaches < _CAUTIOUS_APPROACHES)
            theta = np.where(is_cautious, 0.1 * point.theta + 0.9 * allowed, allowed)
            if is_negligible(theta - point.theta, point):
                return None
            trial = self.objective(theta)
            if trial.is_finite and trial.value < point.value + slack:
                self.approaches += is_cautious
                self.damping *= 0.2 * (self.damping > 0.05 * quadratic.least_damping)
                return trial
            self.damping = max(6 * self.damping, quadratic.least_damping)
        return None


def is_negligible(step: Array, point: Point) -> bool:
    scale = point.scale
    return bool(
        np.abs(step * scale).max(initial=0) <= 1e-14 * np.abs(point.theta * scale).max(initial=0)
    )


def minimise(
    objective: Objective,
    start: Array,
    bounds: tuple[Array, Array],
    max_iterations: int,
    tolerance: float = 1e-18,
) -> Minimum:
    """Step until the predicted gain is `tolerance` times the objective, or rounding stops it.

    That the search ended proves nothing: the caller judges `Minimum.remaining`.
    """
    search = _Search(objective, bounds)
    with np.errstate(all="ignore"):
        point = objective(start)
        if not point.is_finite:
            nowhere = np.full(len(start), np.inf)
            return Minimum(Point.undefined(start), nowhere, np.zeros(len(start), bool), 0)
        last_gain, slow_steps = np.inf, 0
        for iteration in range(max_iterations + 1):
            held = search.held(point)
            is_exact = slow_steps >= 3
            hessian = search.hessian(point) if is_exact else point.curvature
            quadratic = _Quadratic(point, hessian, ~held)
            gain = quadratic.gain
            is_slow = 0.1 * last_gain < gain < 0.05 * point.size
            is_stalled = is_slow and slow_steps >= 5 and gain < 1e-5 * _ROUNDING * point.size
            if gain <= tolerance * point.size or is_stalled or iteration == max_iterations:
                break
            lower = search.advance(point, quadratic)
            if lower is None:
                break
            point, last_gain, slow_steps = lower, gain, slow_steps + is_slow
        return Minimum(point, quadratic.step(), held, iteration)
