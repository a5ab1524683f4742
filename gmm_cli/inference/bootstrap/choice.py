"""Which kind of resampling keeps the dependence that the covariance allows for."""

from gmm_cli.core.errors import SpecError
from gmm_cli.models.model import MomentModel
from gmm_cli.spec.root import Spec

_KEY = ("bootstrap", "type")


def bootstrap_type(spec: Spec, model: MomentModel) -> str:
    """The type that is used. One that would break the sample's dependence is refused."""
    assert spec.bootstrap is not None
    model.chunks.gather("The bootstrap")
    covariance, kind = spec.covariance, str(spec.bootstrap.type)
    natural = {"cluster": "cluster", "hac": "block"}.get(covariance.type, "pairs")
    is_panel = spec.model.template == "arellano_bond"
    if kind == "auto" or (kind == "cluster" and is_panel):
        kind = natural
    refusals = {
        "No resampling keeps two-way clusters whole.": (
            len(covariance.cluster) == 2,
            "Cluster by one column.",
        ),
        f"The type '{kind}' would break up the clusters.": (
            natural == "cluster" and kind in ("pairs", "block"),
            "Use 'cluster' or 'wild'.",
        ),
        f"The type '{kind}' would remove the serial correlation that HAC allows for.": (
            natural == "block" and kind != "block",
            "Use 'block'.",
        ),
        "There are no clusters to resample.": (
            kind == "cluster" and natural != "cluster",
            "Add covariance.cluster, or use 'pairs'.",
        ),
        "Blocks are drawn from a single time series, and the data have entities.": (
            kind == "block" and spec.data.entity is not None,
            "Cluster by the entity, and use 'cluster' or 'wild'.",
        ),
        "Rows are not independent once their fixed effects are removed.": (
            kind in ("pairs", "block") and model.counts.absorbed > 0,
            "Cluster by the absorbed column, or use 'wild'.",
        ),
    }
    for cause, (applies, fix) in refusals.items():
        if applies:
            raise SpecError(cause, fix, _KEY)
    length = spec.bootstrap.block_length
    if length and 2 * length > model.counts.units:
        raise SpecError(
            f"{model.counts.units:,} rows do not hold two blocks of {length:,}.",
            "Use shorter blocks.",
            ("bootstrap", "block_length"),
        )
    return kind
