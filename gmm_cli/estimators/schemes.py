"""The estimators by name, and the one way in which any of them is run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module

import numpy as np

from gmm_cli.core.errors import EstimationError, SpecError, listed
from gmm_cli.core.notes import Notes
from gmm_cli.estimators.fit import Estimate, Fit, Method
from gmm_cli.estimators.identification import check_order, check_start
from gmm_cli.estimators.stepped import at_bounds
from gmm_cli.estimators.variance import check_form, small_sample_terms, variance_of
from gmm_cli.models.model import MomentModel


@dataclass(frozen=True)
class Scheme:
    """The function is named like the scheme, in a `module` that is imported on use.

    A module may also have `check(model, method)`, which refuses what its schemes cannot do.
    """

    title: str
    module: str
    needs_linear_iv: bool = False


SCHEMES = {
    "one_step": Scheme("One-step GMM", "stepped"),
    "two_step": Scheme("Two-step GMM", "stepped"),
    "iterated": Scheme("Iterated GMM", "stepped"),
    "cue": Scheme("Continuously updated GMM", "cue"),
    "liml": Scheme("LIML", "k_class.fit", needs_linear_iv=True),
    "fuller": Scheme("Fuller's modified LIML", "k_class.fit", needs_linear_iv=True),
    "jackknife": Scheme("Jackknife GMM", "jackknife.fit"),
    "el": Scheme("Empirical likelihood", "gel.fit"),
    "et": Scheme("Exponential tilting", "gel.fit"),
}


def check_method(model: MomentModel, method: Method) -> None:
    """Refuse, before any fitting, a model and a method that do not go together."""
    name = method.weighting.scheme
    check_order(model)
    if SCHEMES[name].needs_linear_iv and model.iv is None:
        raise SpecError(
            f"The scheme '{name}' is for one linear equation: the templates ols and iv.",
            "Use 'cue', its counterpart for any model.",
            ("weighting", "scheme"),
        )
    check_form(model, method)
    if check := getattr(import_module(f"{__package__}.{SCHEMES[name].module}"), "check", None):
        check(model, method)
    if model.counts.observations - model.counts.absorbed <= len(model.parameters):
        raise EstimationError(
            f"{model.counts.observations} observation(s) are too few to estimate "
            f"{len(model.parameters) + model.counts.absorbed} parameter(s) and their variance.",
            "Use more rows or fewer parameters.",
            ("data",),
        )


def fit_model(model: MomentModel, method: Method, notes: Notes) -> Fit:
    name = method.weighting.scheme
    scheme: Callable[[MomentModel, Method, Notes], Estimate] = getattr(
        import_module(f"{__package__}.{SCHEMES[name].module}"), name
    )
    if method.root is None:
        check_start(model)
    estimate = scheme(model, method, notes)
    covariance = estimate.method.covariance
    find_s = cache(lambda: covariance.matrix(model, estimate.last.theta))
    factor, t_df = 1.0, None
    if method.small_sample:
        factor, t_df = small_sample_terms(model, covariance.is_homoskedastic)
    fit = Fit(model, estimate, factor * variance_of(model, estimate, find_s), t_df, find_s)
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
