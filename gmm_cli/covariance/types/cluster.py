"""`covariance: cluster`."""

from gmm_cli.core.on_use import OnUse
from gmm_cli.covariance.record import CovarianceType, Stated, clustered_by


def _words(stated: Stated) -> str:
    return f"are {clustered_by([stated.label(column) for column in stated.keys['cluster']])}"


COVARIANCE = CovarianceType(
    "cluster",
    OnUse("gmm_cli.covariance.cluster", "build"),
    _words,
    keys=("cluster",),
    required={"cluster": "a column"},
    implied_by=("cluster",),
    dependence=("clusters",),
    resampling=("cluster", "wild"),
)
