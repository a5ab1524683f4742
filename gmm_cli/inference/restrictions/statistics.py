"""The Wald, distance and Lagrange multiplier tests (Newey and West 1987)."""

from collections.abc import Sequence

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import EstimationError, listed
from gmm_cli.core.findings import chi2_test
from gmm_cli.core.linalg import inverse_root, nonzero
from gmm_cli.core.notes import Notes
from gmm_cli.core.result import TestResult
from gmm_cli.estimators.fit import Fit
from gmm_cli.estimators.step import step_at
from gmm_cli.estimators.variance import sandwich, small_sample_terms
from gmm_cli.inference.efficient import fixed_weight_minimum, guarded, step_note
from gmm_cli.inference.restrictions.constrained import constrained_minimum
from gmm_cli.inference.restrictions.functions import Functions
from gmm_cli.inference.restrictions.geometry import nearest, sort_all
from gmm_cli.inference.restrictions.reading import read_restrictions
from gmm_cli.inference.section import RestrictionTest
from gmm_cli.spec.root import Spec

_TITLES = {"wald": "Wald test", "distance": "Distance test", "lm": "LM test"}


def restriction_test(
    name: str, test: RestrictionTest, spec: Spec, fit: Fit, notes: Notes
) -> TestResult:
    requested = read_restrictions(name, test, spec, fit.model)
    label = f"{_TITLES[test.type]} of {listed([s.replace('`', '') for s in test.restrictions], 3)}"

    def compute() -> TestResult:
        restrictions, redundant = independent(requested, fit)
        for sentence in redundant:
            message = f"In the test {name}, {sentence}, so it is not counted."
            notes.warn("redundant_restriction", message)
        df = len(restrictions)
        if test.type == "wald":
            return _wald_test(label, restrictions, fit, test.under_null)
        statistic = _refitted_statistic(test.type, restrictions, fit)
        return chi2_test(label, statistic, df, step_note(fit))

    return guarded(label, compute)


def independent(restrictions: Functions, fit: Fit) -> tuple[Functions, list[str]]:
    """The restrictions less those that others imply, and a clause about each of the latter."""
    sorting = sort_all(restrictions, fit.theta, nonzero(fit.standard_errors))
    if sorting.impossible:
        raise EstimationError(sorting.impossible[0])
    if not sorting.kept:
        raise EstimationError("The restrictions hold for all values of the parameters.")
    return restrictions.take(sorting.kept), sorting.redundant


def _wald_test(
    label: str, restrictions: Functions, fit: Fit, under_null: Sequence[str]
) -> TestResult:
    df = len(restrictions)
    clusters = None if fit.method.covariance.is_homoskedastic else fit.model.counts.clusters
    if clusters and clusters <= df:
        raise EstimationError(f"{clusters} clusters cannot test {df} restrictions.")
    variance, note = fit.variance, ""
    if under_null:
        variance = _null_variance(restrictions, fit, under_null)
        note = f"With {' and '.join(p.upper() for p in 'sg' if p in under_null)} under the null. "
    statistic = wald_statistic(restrictions, fit.theta, variance)
    return chi2_test(label, statistic, df, (note + _as_f(statistic, df, fit.t_df)).strip())


def _null_variance(restrictions: Functions, fit: Fit, parts: Sequence[str]) -> Array:
    """The sandwich at the point of the null that is nearest to the estimate, in its metric."""
    model, last, covariance = fit.model, fit.estimate.last, fit.method.covariance
    if fit.estimate.variance is not None:
        raise EstimationError("The estimator has a variance of its own, with no S or G to move.")
    root = inverse_root(fit.variance)
    null = None if root is None else nearest(restrictions, fit.theta, np.linalg.inv(root))
    if null is None:
        raise EstimationError("No parameter values were found that satisfy the restrictions.")
    s = covariance.matrix(model, null) if "s" in parts else fit.s
    step = step_at(model, null, last.weight) if "g" in parts else last
    factor = small_sample_terms(model, covariance.is_homoskedastic)[0] if fit.t_df else 1.0
    return factor * sandwich(step, s) / model.counts.units


def wald_statistic(
    restrictions: Functions, theta: Array, variance: Array, centre: Array | float = 0.0
) -> float:
    """(r − centre)'(RVR')⁻¹(r − centre)."""
    values, slopes = restrictions.at(theta)
    if not np.isfinite(values.sum() + slopes.sum()):
        raise EstimationError("A restriction or its derivative is undefined at the estimate.")
    if (root := inverse_root(slopes @ variance @ slopes.T)) is None:
        raise EstimationError("The restrictions' covariance matrix is not positive definite.")
    return float(np.sum((root @ (values - centre)) ** 2))


def _as_f(statistic: float, df: int, residual_df: int | None) -> str:
    if residual_df is None:
        return ""
    from scipy.special import fdtrc

    p_value = fdtrc(df, residual_df, statistic / df)
    return f"F({df}, {residual_df}) = {statistic / df:.6g}, with p-value {p_value:.4g}."


def _refitted_statistic(kind: str, restrictions: Functions, fit: Fit) -> float:
    model, free = fit.model, fixed_weight_minimum(fit)
    held = constrained_minimum(model, free, restrictions, fit.method.optimizer.max_iterations)
    rise = model.counts.units * (held.objective - free.objective)
    if rise < -1e-6:
        raise EstimationError(
            "The restricted fit is better than the estimate, which is only a local minimum."
        )
    if kind == "distance":
        return max(rise, 0.0)
    explained = held.weight.root @ held.jacobian @ held.influence @ held.mean
    return model.counts.units * float(explained @ explained)
