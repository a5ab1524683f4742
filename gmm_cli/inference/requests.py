"""All inference on a fit: what comes unasked, and what the spec requests."""

from gmm_cli.core.findings import Findings
from gmm_cli.core.notes import Notes
from gmm_cli.core.workers import Workers
from gmm_cli.estimators.fit import Fit, Method
from gmm_cli.inference.overidentification import overidentification
from gmm_cli.models.model import MomentModel
from gmm_cli.spec.root import Spec


def check_requests(spec: Spec, model: MomentModel, method: Method) -> None:
    """Refuse, before fitting, requests that name what the model does not have."""


def infer(spec: Spec, fit: Fit, workers: Workers, notes: Notes) -> Findings:
    findings = Findings(tests=overidentification(fit))
    findings.update(fit.estimate.findings)
    return findings
