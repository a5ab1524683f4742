"""One step of GMM: the minimum for a given weight."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import EstimationError
from gmm_cli.core.linalg import left_inverse, nonzero, symmetric
from gmm_cli.core.notes import Notes
from gmm_cli.estimators.identification import check_rank, show_values
from gmm_cli.estimators.search.multistart import other_basins
from gmm_cli.estimators.search.newton import Minimum, Objective, Point, minimise
from gmm_cli.estimators.search.section import OptimizerSpec
from gmm_cli.estimators.weights import Weight
from gmm_cli.models.model import MomentModel

# Beyond this condition number, a linear estimate is refined once from its residuals.
_REFINE_ABOVE = 1e4


@dataclass(frozen=True)
class Step:
    theta: Array
    weight: Weight
    mean: Array
    jacobian: Array

    @property
    def objective(self) -> float:
        return float(np.sum((self.weight.root @ self.mean) ** 2))

    @cached_property
    def bread_root(self) -> Array:
        """B with BB' = (G'WG)⁻¹."""
        return left_inverse(self.weight.root @ self.jacobian)

    def errors(self, n: int) -> Array:
        """The standard errors from n units, if the weight is efficient."""
        return np.linalg.norm(self.bread_root, axis=1) / np.sqrt(n)

    @cached_property
    def influence(self) -> Array:
        """(G'WG)⁻¹G'W: the estimate falls by this times a rise in ḡ."""
        return self.bread_root @ self.weight.root


def step_at(model: MomentModel, theta: Array, weight: Weight) -> Step:
    return Step(theta, weight, *model.mean(theta))


def solve(
    model: MomentModel,
    weight: Weight,
    start: Array,
    options: OptimizerSpec,
    notes: Notes,
    explore: bool = False,
) -> Step:
    """Minimise ḡ'Wḡ. `explore` also tries other starts. Raises unless the result is verified."""
    if not model.parameters:
        return step_at(model, start, weight)
    lower, upper = model.bounds
    if model.is_linear:
        step = _solve_linear(model, weight)
        if np.all((lower <= step.theta) & (step.theta <= upper)):
            return step
    objective_of = mean_loss if model.has_loss else partial(quadratic_form, weight=weight)
    explore = explore and not model.is_linear
    theta = _search(model, objective_of, weight, start, options, notes, explore)
    return step_at(model, theta, weight)


def _solve_linear(model: MomentModel, weight: Weight) -> Step:
    origin = step_at(model, np.zeros(len(model.parameters)), weight)
    check_rank(model, origin.theta, origin.jacobian, weight)
    theta = -origin.influence @ origin.mean
    lengths = np.linalg.norm(weight.root @ origin.jacobian, axis=0)
    if np.linalg.norm(origin.bread_root * lengths[:, None]) > _REFINE_ABOVE:
        mean = model.fold(theta, lambda units: units.total()) / model.counts.units
        correction = -origin.influence @ mean
        return Step(
            theta + correction, weight, mean + origin.jacobian @ correction, origin.jacobian
        )
    return step_at(model, theta, weight)


def quadratic_form(model: MomentModel, weight: Weight) -> Objective:
    def objective(theta: Array) -> Point:
        mean, jacobian = model.mean(theta)
        gap, slope = weight.root @ mean, weight.root @ jacobian
        value = float(gap @ gap)
        return Point(theta, value, 2 * slope.T @ gap, 2 * slope.T @ slope, value)

    return objective


def mean_loss(model: MomentModel) -> Objective:
    n, offset = model.counts.units, model.offset

    def objective(theta: Array) -> Point:
        jacobian, total, loss = model.fold(theta, lambda u: (u.jacobian(), u.total(), u.loss()))
        value = loss / n + (0.0 if offset is None else float(offset @ theta))
        return Point(theta, value, -total / n, -symmetric(jacobian) / n, abs(loss / n))

    return objective


def _search(
    model: MomentModel,
    objective_of: Callable[[MomentModel], Objective],
    weight: Weight,
    start: Array,
    options: OptimizerSpec,
    notes: Notes,
    explore: bool,
) -> Array:
    objective = objective_of(model)
    first = minimise(objective, start, model.bounds, options.max_iterations)
    failure = _failure(model, first, weight)
    best = None if failure else first
    is_exact = weight.rank == len(start) and not model.has_loss
    is_root = best is not None and is_exact and not best.at_bound.any()
    if explore and not is_root:
        known = None if best is None else best.point.theta
        for other in other_basins(model, objective_of, known, options):
            found = minimise(objective, other, model.bounds, options.max_iterations)
            is_lower = best is None or found.point.value < best.point.value - 1e-7 * best.point.size
            if is_lower and not _failure(model, found, weight):
                best = found
    if best is None:
        assert failure is not None
        raise failure
    if best is not first and not failure:
        notes.warn(
            "local_minimum",
            "The objective has several minima. The start led to "
            f"{show_values(model, first.point.theta)}, "
            "and another start to a lower one, which is used. Bounds can rule either out.",
        )
    return best.point.theta


def _failure(model: MomentModel, found: Minimum, weight: Weight) -> EstimationError | None:
    """Why the end of a search is no estimate, if it is not."""
    theta = found.point.theta
    if not found.point.is_finite:
        return not_converged(model, found)
    step = step_at(model, theta, weight)
    try:
        check_rank(model, theta, step.jacobian, weight)
    except EstimationError as error:
        return error
    influence = step.influence
    squares = model.fold(theta, lambda units: ((influence @ units.values()) ** 2).sum(axis=1))
    if not found.is_within(np.sqrt(squares) / model.counts.units):
        return not_converged(model, found)
    if found.at_bound.any():
        return None
    if model.has_loss:
        scale = nonzero(found.point.scale)
        if np.linalg.eigvalsh(found.point.curvature / scale / scale[:, None])[0] < -1e-8:
            return not_converged(model, found)
    elif weight.rank == len(theta):
        # A minimum with moments left over is no solution of an exactly identified model.
        rows = np.eye(len(theta)) if len(step.mean) == len(theta) else weight.root
        spread = model.fold(theta, lambda units: ((rows @ units.values()) ** 2).sum(axis=1))
        rounding = 1e-9 * np.abs(rows @ step.jacobian) @ np.abs(theta)
        allowed = 1e-3 * np.sqrt(spread) / model.counts.units + rounding
        if np.any(np.abs(rows @ step.mean) > allowed):
            return not_converged(model, found)
    return None


def not_converged(model: MomentModel, found: Minimum) -> EstimationError:
    return EstimationError(
        f"No convergence: after {found.iterations} steps the search stopped at "
        f"{show_values(model, found.point.theta)}, "
        "which the gradient does not confirm as a solution.",
        "Try other start values, bound parameters that run away, or raise "
        "optimizer.max_iterations. The model may be weakly identified.",
        ("model",),
    )
