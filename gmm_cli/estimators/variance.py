"""The covariance matrix of the estimates, in each of its forms."""

from collections.abc import Callable

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import EstimationError, SpecError
from gmm_cli.core.linalg import symmetric
from gmm_cli.estimators.fit import Estimate, Method
from gmm_cli.estimators.step import Step
from gmm_cli.estimators.stepped import is_settled
from gmm_cli.estimators.weights import efficient_weight
from gmm_cli.models.model import MomentModel

_EFFICIENT_FORMS = ("efficient", "updated", "windmeijer")


def check_form(model: MomentModel, method: Method) -> None:
    form, scheme = method.form, method.weighting.scheme
    cause = ""
    if form in _EFFICIENT_FORMS and len(model.moments) > len(model.parameters):
        if scheme == "one_step" or method.weighting.diagonal:
            kind = "a diagonal weight" if method.weighting.diagonal else "one step"
            cause = f"The form '{form}' assumes the efficient weight, which {kind} does not use."
        elif form == "windmeijer" and scheme not in ("two_step", "iterated"):
            cause = f"Windmeijer's correction is for an earlier step's weight; '{scheme}' has none."
    if cause:
        raise SpecError(cause, "Use the form 'sandwich'.", ("covariance", "form"))
    if form == "misspecification":
        from gmm_cli.estimators.misspecification import check_misspecification

        check_misspecification(model, method)


def sandwich(step: Step, s: Array) -> Array:
    return step.influence @ s @ step.influence.T


def _efficient(step: Step) -> Array:
    return step.bread_root @ step.bread_root.T


def weight_response(model: MomentModel, estimate: Estimate) -> Array:
    """Windmeijer's D: how the last estimate moves with the one at which its weight was formed."""
    last = estimate.last
    origin = estimate.first if estimate.method.weighting.scheme == "two_step" else last
    direction = last.weight.matrix @ last.mean
    return last.influence @ estimate.method.covariance.derivative(model, origin.theta, direction)


def _windmeijer(model: MomentModel, estimate: Estimate) -> Array:
    last, response = estimate.last, weight_response(model, estimate)
    plain = _efficient(last)
    if estimate.method.weighting.scheme == "iterated":
        feedback = np.linalg.inv(np.eye(len(plain)) - response)
        return feedback @ plain @ feedback.T
    assert last.weight.inverts is not None
    first = sandwich(estimate.first, last.weight.inverts)
    return plain + response @ plain + plain @ response.T + response @ first @ response.T


def variance_of(model: MomentModel, estimate: Estimate, find_s: Callable[[], Array]) -> Array:
    """V before any small-sample factor. `find_s` gives S at the final estimate."""
    form, last = estimate.method.form, estimate.last
    if estimate.variance is not None:
        return estimate.variance
    if form == "sandwich" or is_settled(model, last):
        scaled = sandwich(last, find_s())
    elif form == "misspecification":
        from gmm_cli.estimators.misspecification import misspecification_variance

        scaled = misspecification_variance(model, estimate)
    elif not last.weight.is_efficient:
        raise EstimationError(
            f"The form '{form}' assumes the efficient weight. {last.weight.adjustment}",
            "Set covariance.form to sandwich.",
            ("covariance", "form"),
        )
    elif form == "windmeijer":
        scaled = _windmeijer(model, estimate)
    elif form == "updated":
        weight = efficient_weight(model, find_s(), estimate.method.weighting.singular)
        scaled = _efficient(Step(last.theta, weight, last.mean, last.jacobian))
    else:
        scaled = _efficient(last)
    return symmetric(scaled) / model.counts.units


def small_sample_terms(model: MomentModel, is_iid: bool) -> tuple[float, int]:
    """The factor on V, and the degrees of freedom of t."""
    counts, k = model.counts, len(model.parameters)
    n, clusters = counts.observations, None if is_iid else counts.clusters
    residual_df = n - k - (counts.absorbed_outside_clusters if clusters else counts.absorbed)
    if residual_df < 1 or clusters == 1:
        raise EstimationError(
            f"{n} observations leave no degrees of freedom for {n - residual_df} parameters.",
            "Use more data or fewer parameters.",
            ("covariance", "small_sample"),
        )
    if clusters:
        return clusters / (clusters - 1) * (n - 1) / residual_df, clusters - 1
    # The iid S has already lost the absorbed levels.
    return (n - counts.absorbed * is_iid) / residual_df, residual_df
