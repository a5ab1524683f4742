"""`covariance: iid`."""

from gmm_cli.core.on_use import OnUse
from gmm_cli.covariance.record import CovarianceType

COVARIANCE = CovarianceType(
    "iid",
    OnUse("gmm_cli.covariance.iid", "build"),
    lambda stated: "assume homoskedasticity",
    is_homoskedastic=True,
)
