"""What every Wald test shares: its limits and its F form."""

from gmm_cli.core.errors import EstimationError
from gmm_cli.core.findings import chi2_test
from gmm_cli.core.result import TestResult
from gmm_cli.estimators.fit import Fit
from gmm_cli.inference.weak.tails import f_sf


def check_testable(fit: Fit, df: int) -> None:
    clusters = None if fit.method.covariance.is_homoskedastic else fit.model.counts.clusters
    if clusters and clusters <= df:
        raise EstimationError(f"{clusters} clusters cannot test {df} restrictions.")


def wald_test(label: str, statistic: float, df: int, fit: Fit) -> TestResult:
    """χ² on `df`. Where t has degrees of freedom, also F = statistic/df on `df` and those."""
    test = chi2_test(label, statistic, df)
    if fit.t_df is not None:
        test["f"], test["df_denominator"] = statistic / df, fit.t_df
        test["f_p_value"] = f_sf(statistic / df, df, fit.t_df)
    return test
