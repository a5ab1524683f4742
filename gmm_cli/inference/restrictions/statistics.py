"""The Wald, distance and Lagrange multiplier tests (Newey and West 1987)."""

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import EstimationError, listed
from gmm_cli.core.findings import chi2_test
from gmm_cli.core.linalg import inverse_root
from gmm_cli.core.notes import Notes
from gmm_cli.core.result import TestResult
from gmm_cli.estimators.fit import Fit
from gmm_cli.inference.efficient import fixed_weight_minimum, guarded, step_note
from gmm_cli.inference.restrictions.constrained import constrained_minimum
from gmm_cli.inference.restrictions.functions import Functions
from gmm_cli.inference.restrictions.geometry import sort_all
from gmm_cli.inference.restrictions.reading import read_restrictions
from gmm_cli.spec.root import Spec
from gmm_cli.spec.tests import RestrictionTest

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
            statistic = wald_statistic(restrictions, fit)
            return chi2_test(label, statistic, df, _as_f(statistic, df, fit.t_df))
        statistic = _refitted_statistic(test.type, restrictions, fit)
        return chi2_test(label, statistic, df, step_note(fit))

    return guarded(label, compute)


def independent(restrictions: Functions, fit: Fit) -> tuple[Functions, list[str]]:
    """The restrictions less those that others imply, and a clause about each of the latter."""
    errors = np.where(fit.standard_errors > 0, fit.standard_errors, 1.0)
    sorting = sort_all(restrictions, fit.theta, errors)
    if sorting.impossible:
        raise EstimationError(sorting.impossible[0])
    if not sorting.kept:
        raise EstimationError("The restrictions hold for all values of the parameters.")
    return restrictions.take(sorting.kept), sorting.redundant


def wald_statistic(restrictions: Functions, fit: Fit, centre: Array | float = 0.0) -> float:
    """(r − centre)'(RVR')⁻¹(r − centre)."""
    values, slopes = restrictions.at(fit.theta)
    if not np.isfinite(values.sum() + slopes.sum()):
        raise EstimationError("A restriction or its derivative is undefined at the estimate.")
    clusters = None if fit.method.covariance.is_homoskedastic else fit.model.counts.clusters
    if clusters and clusters <= len(values):
        raise EstimationError(f"{clusters} clusters cannot test {len(values)} restrictions.")
    if (root := inverse_root(slopes @ fit.variance @ slopes.T)) is None:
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
