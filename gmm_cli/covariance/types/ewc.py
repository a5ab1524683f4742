"""`covariance: ewc`."""

from gmm_cli.core.on_use import OnUse
from gmm_cli.covariance.record import CovarianceType

COVARIANCE = CovarianceType(
    "ewc",
    OnUse("gmm_cli.covariance.cosines", "build"),
    lambda stated: f"use {stated.chosen['terms']} equal-weighted cosines",
    keys=("terms",),
    implied_by=("terms",),
    dependence=("time",),
    resampling=("block",),
    on_partitions=False,
    takes_frequencies=False,
)
