"""From the `covariance` section to an estimate of S."""

from gmm_cli.core.errors import EstimationError, SpecError
from gmm_cli.core.notes import Notes
from gmm_cli.covariance.base import MomentCovariance
from gmm_cli.covariance.cluster import Clustered
from gmm_cli.covariance.iid import Iid
from gmm_cli.covariance.robust import Robust
from gmm_cli.covariance.section import CovarianceSpec
from gmm_cli.models.model import MomentModel

_FEW_CLUSTERS = 20


def choose_covariance(spec: CovarianceSpec, model: MomentModel, notes: Notes) -> MomentCovariance:
    if spec.type == "iid":
        if model.has_raw_moments:
            raise SpecError(
                "'iid' needs every moment to be a residual times an instrument; these are raw.",
                "Use 'robust', which assumes no more than independent rows.",
                ("covariance", "type"),
            )
        return Iid(spec.center)
    if spec.type == "cluster":
        _check_cluster_count(model.counts.clusters or 0, notes)
        return Clustered(spec.center, tuple(spec.cluster))
    if spec.prewhiten or spec.kernel == "quadratic_spectral":
        model.chunks.gather("Prewhitening" if spec.prewhiten else "A kernel that uses every lag")
    return _hac(spec) if spec.type == "hac" else Robust(spec.center)


def _check_cluster_count(count: int, notes: Notes) -> None:
    if count < 2:
        raise EstimationError(
            "The sample lies in one cluster, so its variance cannot be estimated.",
            "Cluster by a finer column.",
            ("covariance", "cluster"),
        )
    if count < _FEW_CLUSTERS:
        notes.warn(
            "few_clusters",
            f"With {count} clusters, clustered standard errors tend to be too small. "
            "Consider covariance.small_sample, or a wild cluster bootstrap.",
        )


def _hac(spec: CovarianceSpec) -> MomentCovariance:
    from gmm_cli.covariance.hac import Hac, PrewhitenedHac, Rechosen

    kernel = spec.kernel or "bartlett"
    if spec.lags is not None:
        hac = Hac(spec.center, kernel, float(spec.lags + (kernel != "truncated")))
    elif isinstance(spec.bandwidth, float):
        hac = Hac(spec.center, kernel, spec.bandwidth)
    else:
        hac = Hac(spec.center, kernel, rule=spec.bandwidth or "auto")
    whole = PrewhitenedHac(spec.center, hac) if spec.prewhiten else hac
    return Rechosen(spec.center, whole, whole) if spec.bandwidth == "r_gmm" else whole
