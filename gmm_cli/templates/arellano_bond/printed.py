"""`as_printed` in a panel: where Stata's commands have statistics or formulas of their own."""

from dataclasses import replace

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.distributions import chi2_sf
from gmm_cli.core.findings import Findings, chi2_test
from gmm_cli.core.notes import Notes
from gmm_cli.core.result import Detail, TestResult
from gmm_cli.covariance.panel_iid import PanelIid
from gmm_cli.estimators.fit import Fit
from gmm_cli.estimators.freedom import Freedom
from gmm_cli.estimators.step import solve
from gmm_cli.estimators.weights import instrument_weight
from gmm_cli.inference.efficient import guarded
from gmm_cli.inference.overidentification import overidentification
from gmm_cli.inference.printed.factors import plain_variance
from gmm_cli.inference.subsets import c_test
from gmm_cli.inference.wald import quadratic, with_f
from gmm_cli.templates.arellano_bond.instruments import ORDINARY, TIME_EFFECTS
from gmm_cli.templates.arellano_bond.linear_model import Panel, observations_by_entity


def equations_per_entity(panel: Panel, in_levels: bool) -> Detail:
    grid = panel.grid
    counts = panel.model.chunks.fold(
        lambda chunk: observations_by_entity(grid, chunk, in_levels), np.append
    )
    counts = counts[counts > 0]
    values = {"min": int(counts.min()), "mean": float(counts.mean()), "max": int(counts.max())}
    return {"title": "Observations per entity", "rows": {"observations": {**values}}}


def with_xtabond2_small_sample(panel: Panel, iid: PanelIid, fit: Fit) -> Fit:
    """Under iid the factor counts the equations behind σ². Otherwise t loses only the constant."""
    if (df := fit.t_df) is None:
        return fit
    k, factors = len(fit.theta), fit.freedom.factors
    if fit.method.covariance.is_homoskedastic:
        factors = np.full(k, _iid_factor(iid, fit))
    else:
        df = fit.model.counts.blocks - panel.grid.regressors.constant
    freedom = Freedom(factors, [df] * k)
    return replace(fit, variance=freedom.scaled(plain_variance(fit)), freedom=freedom)


def for_xtabond2_ar_tests(
    iid: PanelIid, fit: Fit, sigma2: float | None
) -> tuple[Array, float | None]:
    """With `small`, its AR tests take V before the factor, but σ² after it."""
    variance = plain_variance(fit) * _cluster_factor(fit)
    return variance, None if sigma2 is None else sigma2 * _iid_factor(iid, fit)


def _iid_factor(iid: PanelIid, fit: Fit) -> float:
    count = iid.sums(fit.model, fit.theta)[1]
    return float(count / (count - len(fit.theta)))


def _cluster_factor(fit: Fit) -> float:
    """With `small` and `cluster()`, S itself is multiplied by C/(C − 1)."""
    is_clustered = fit.model.chunks.fold(lambda chunk: chunk.labels.clusters is not None, max)
    count = fit.model.counts.blocks
    return count / (count - 1) if is_clustered and fit.method.small_sample else 1.0


def add_xtabond2_tests(panel: Panel, iid: PanelIid, fit: Fit, findings: Findings) -> None:
    moments, tests = panel.moments, findings.tests
    has_iid_form = len(moments) > len(fit.theta) and not fit.model.has_raw_moments
    if has_iid_form and not fit.method.covariance.is_homoskedastic:
        tests["sargan"] = guarded("Sargan", lambda: _sargan(iid, fit))
    standard = [
        j
        for j, moment in enumerate(moments)
        if moment.group in (ORDINARY, TIME_EFFECTS) and moment.name != "const"
    ]
    if len(moments) > len(fit.theta) and any(moments[j].group == TIME_EFFECTS for j in standard):
        label = "Difference in Hansen: standard"
        tests["diff_hansen(standard)"] = c_test(fit, standard, label)
    if (factor := _cluster_factor(fit)) != 1:
        hansen = {**overidentification(fit), **{k: t for k, t in tests.items() if "hansen" in k}}
        tests |= {key: _divided(test, factor) for key, test in hansen.items()}
    if rows := _without_groups(overidentification(fit) | tests, fit):
        findings.details["without_groups"] = {"title": "J without each group", "rows": rows}
    if "const" in fit.model.names[1:]:
        label = "Wald test, with the constant"
        tests["model_with_constant"] = guarded(label, lambda: _wald_with_constant(label, fit))


def _without_groups(
    tests: dict[str, TestResult], fit: Fit
) -> dict[str, dict[str, float | int | str | None]]:
    """J less each difference in Hansen."""
    whole = tests.get("sargan" if fit.method.covariance.is_homoskedastic else "j")
    rows: dict[str, dict[str, float | int | str | None]] = {}
    for key, test in tests.items():
        if not (key.startswith("diff_hansen(") and whole and whole["df"] and test["df"]):
            continue
        statistic, df = (
            (whole["statistic"] or 0) - (test["statistic"] or 0),
            whole["df"] - test["df"],
        )
        if df > 0:
            row = {"statistic": statistic, "df": df, "p_value": chi2_sf(statistic, df)}
            rows[key.removeprefix("diff_hansen(")[:-1]] = {**row}
    return rows


def _divided(test: TestResult, factor: float) -> TestResult:
    if test["statistic"] is None or test["df"] is None:
        return test
    return {**test, **chi2_test(test["label"], test["statistic"] / factor, test["df"])}


def _sargan(iid: PanelIid, fit: Fit) -> TestResult:
    """n ḡ'S⁻¹ḡ at the one-step estimate, with the iid S (Sargan 1958)."""
    model = fit.model
    step = solve(model, instrument_weight(model), fit.theta, fit.method.optimizer, Notes())
    statistic = model.counts.units * step.objective / iid.sigma2(model, step.theta)
    return chi2_test("Sargan", statistic, len(model.moments) - len(fit.theta))


def _wald_with_constant(label: str, fit: Fit) -> TestResult:
    """θ'V⁻¹θ, though on the degrees of freedom of the slopes alone."""
    statistic, df = quadratic(fit.theta, fit.variance), len(fit.theta) - 1
    return with_f(chi2_test(label, statistic, df), fit.freedom.wald_f(statistic, df))
