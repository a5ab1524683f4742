"""The independent blocks of a sample: its units or, where there are clusters, their sums."""

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import SpecError
from gmm_cli.covariance.base import Series
from gmm_cli.covariance.cluster import Sums, sums_by, way_codes
from gmm_cli.estimators.fit import Method
from gmm_cli.models.model import MomentModel


def require_independent_blocks(method: Method) -> None:
    if method.covariance.independent_blocks is None:
        raise SpecError(
            f"The scheme '{method.weighting.scheme}' needs independent rows or clusters, which "
            "HAC and the like, and clustering in several ways, do not give.",
            "Cluster by one column, such as a block of periods, or use the scheme 'cue'.",
            ("covariance",),
        )


def is_clustered(method: Method) -> bool:
    return method.covariance.independent_blocks == "clusters"


def by_cluster(model: MomentModel, theta: Array, series: Series) -> Sums:
    return sums_by(model, theta, series, way_codes)[0]
