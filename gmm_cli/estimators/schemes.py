"""The one way in which any scheme is run."""

from functools import cache

import numpy as np

from gmm_cli.core.errors import EstimationError, SpecError, listed
from gmm_cli.core.notes import Notes
from gmm_cli.estimators.blocks import require_independent_blocks
from gmm_cli.estimators.fit import Estimate, Fit, Method
from gmm_cli.estimators.identification import check_order, check_start
from gmm_cli.estimators.stepped import at_bounds
from gmm_cli.estimators.variance import check_form, freedom_of, variance_of
from gmm_cli.models.model import MomentModel


def check_method(model: MomentModel, method: Method) -> None:
    """Refuse, before any fitting, a model and a method that do not go together."""
    scheme = method.weighting.kind
    check_order(model)
    if scheme.needs_linear_iv and model.iv is None:
        raise SpecError(
            f"The scheme '{scheme.name}' is for one linear equation: the templates ols and iv.",
            "Use 'cue', its counterpart for any model.",
            ("weighting", "scheme"),
        )
    check_form(model, method)
    if scheme.needs_independent_blocks:
        require_independent_blocks(method)
    if scheme.check:
        scheme.check(model, method)
    free_rows = model.counts.observations - model.counts.absorbed
    if model.targets is None and free_rows <= len(model.parameters):
        raise EstimationError(
            f"{model.counts.observations} observation(s) are too few to estimate "
            f"{len(model.parameters) + model.counts.absorbed} parameter(s) and their variance.",
            "Use more rows or fewer parameters.",
            ("data",),
        )


def fit_model(model: MomentModel, method: Method, notes: Notes) -> Fit:
    if method.root is None:
        check_start(model)
    estimate: Estimate = method.weighting.kind.estimate(model, method, notes)
    covariance = estimate.method.covariance
    find_s = cache(lambda: covariance.matrix(model, estimate.last.theta))
    freedom = freedom_of(model, estimate)
    fit = Fit(
        model, estimate, freedom.scaled(variance_of(model, estimate, find_s)), freedom, find_s
    )
    _warn(fit, notes)
    return fit


def _warn(fit: Fit, notes: Notes) -> None:
    if adjustment := fit.estimate.last.weight.adjustment:
        notes.warn("singular_weight", adjustment)
    if bound := at_bounds(fit.model, fit.theta):
        notes.warn(
            "bound_binds",
            f"A bound binds for {listed(bound)}. Standard errors and tests assume an interior "
            "solution, so they do not hold.",
        )
    undefined = np.flatnonzero(~np.isfinite(fit.standard_errors))
    if len(undefined):
        notes.warn(
            "variance_undefined",
            f"The estimated variance of {listed([fit.model.names[j] for j in undefined])} is "
            "negative or too large, so there is no standard error. Two-way clustering and the "
            "truncated and Tukey-Hanning kernels can cause that.",
        )
