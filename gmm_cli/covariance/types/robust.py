"""`covariance: robust`."""

from gmm_cli.core.on_use import OnUse
from gmm_cli.covariance.record import CovarianceType, Stated


def _words(stated: Stated) -> str:
    if stated.entity:
        return f"are clustered by {stated.label(stated.entity)}"
    return "are robust to heteroskedasticity"


COVARIANCE = CovarianceType("robust", OnUse("gmm_cli.covariance.robust", "build"), _words)
