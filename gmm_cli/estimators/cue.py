"""The continuously updated estimator of Hansen, Heaton and Yaron (1996)."""

from dataclasses import replace

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import EstimationError
from gmm_cli.core.notes import Notes
from gmm_cli.estimators.fit import Estimate, Method
from gmm_cli.estimators.identification import check_rank
from gmm_cli.estimators.search.newton import Minimum, Objective, Point, minimise
from gmm_cli.estimators.step import not_converged, step_at
from gmm_cli.estimators.stepped import is_settled, two_step, weight_at
from gmm_cli.estimators.weights import Weight
from gmm_cli.models.model import MomentModel


def cue_objective(model: MomentModel, method: Method) -> Objective:
    """ḡ(θ)'S(θ)⁻¹ḡ(θ), whose gradient differentiates the weight too."""

    def objective(theta: Array) -> Point:
        try:
            weight = weight_at(model, method, theta)
        except EstimationError:
            return Point.undefined(theta)
        mean, jacobian = model.mean(theta)
        gap, slope = weight.root @ mean, weight.root @ jacobian
        gradient = 2 * slope.T @ gap - _weight_term(model, method, theta, weight, gap)
        value = float(gap @ gap)
        return Point(theta, value, gradient, 2 * slope.T @ slope, value)

    return objective


def _weight_term(
    model: MomentModel, method: Method, theta: Array, weight: Weight, gap: Array
) -> Array:
    """Minus the gradient of the objective through its weight alone."""
    if weight.is_efficient and not weight.adjustment:
        return method.covariance.gradient(model, theta, weight.root.T @ gap)
    # A diagonal, shrunk or generalised inverse is not linear in S, so it is differenced.
    mean, jacobian = model.mean(theta)
    sizes = 1e-5 / np.maximum(np.linalg.norm(weight.root @ jacobian, axis=0), 1e-300)

    def value(at: Array) -> float:
        try:
            return float(np.sum((weight_at(model, method, at).root @ mean) ** 2))
        except EstimationError:
            return np.inf

    return np.array([value(theta - d) - value(theta + d) for d in np.diag(sizes)]) / (2 * sizes)


def cue(model: MomentModel, method: Method, notes: Notes) -> Estimate:
    estimate = two_step(model, method, notes)
    if is_settled(model, estimate.last):
        return estimate
    method = estimate.method
    found = minimise(
        cue_objective(model, method),
        estimate.last.theta,
        model.bounds,
        method.optimizer.max_iterations,
        tolerance=1e-16,
    )
    return moved_to(model, estimate, found)


def moved_to(model: MomentModel, start: Estimate, found: Minimum) -> Estimate:
    """The estimate at the end of a search from the two-step `start`, once it is verified."""
    theta, n = found.point.theta, model.counts.units
    step = step_at(model, theta, weight_at(model, start.method, theta))
    check_rank(model, theta, step.jacobian, step.weight)
    # Where a search has run away its own standard errors explode. The two-step ones do not.
    if not found.has_arrived(start.last.theta, np.minimum(step.errors(n), start.last.errors(n))):
        raise not_converged(model, found)
    return replace(start, last=step, iterations=start.iterations + found.iterations)
