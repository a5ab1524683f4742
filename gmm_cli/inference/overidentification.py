"""Hansen's J, which is Sargan's statistic when S is homoskedastic."""

from gmm_cli.core.errors import EstimationError
from gmm_cli.core.findings import chi2_test, unavailable
from gmm_cli.core.result import TestResult
from gmm_cli.estimators.fit import Fit

FURTHER_STEP = "From the efficient step that would follow."


def overidentification(fit: Fit) -> dict[str, TestResult]:
    if len(fit.model.moments) == len(fit.theta):
        return {}
    is_sargan = fit.method.covariance.is_homoskedastic
    key, label = ("sargan", "Sargan") if is_sargan else ("j", "Hansen's J")
    try:
        step = fit.efficient
    except EstimationError as error:
        return {key: unavailable(label, error.faults[0].cause)}
    df = step.weight.rank - len(fit.theta)
    if not step.weight.is_efficient:
        return {key: unavailable(label, "With a shrunk weight the statistic is not χ².")}
    if step.weight.rank >= (fit.model.counts.clusters or fit.model.counts.units) or df < 1:
        return {key: unavailable(label, "S has too low a rank for the statistic to tell anything.")}
    statistic = fit.model.counts.units * step.objective
    return {key: chi2_test(label, statistic, df, FURTHER_STEP * fit.needs_further_step)}
