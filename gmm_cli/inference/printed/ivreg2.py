"""What ivreg2 prints beyond the usual result (Baum, Schaffer and Stillman 2007)."""

from gmm_cli.core.findings import Findings
from gmm_cli.estimators.fit import Fit
from gmm_cli.inference.printed.factors import with_f
from gmm_cli.models.predictor import Predictor


def add_ivreg2(fit: Fit, findings: Findings, level: float, predictor: Predictor | None) -> None:
    """Its model F has the small-sample factor, whether or not the standard errors do."""
    if "model" in findings.tests and fit.t_df is None:
        factor, df = fit.method.covariance.small_sample(fit.model, len(fit.theta))
        findings.tests["model"] = with_f(findings.tests["model"], factor, df)
    add_stage_details(fit, findings, level, predictor)


def add_stage_details(fit: Fit, findings: Findings, level: float, _: Predictor | None) -> None:
    pass
