"""Independent units with any variances."""

from dataclasses import dataclass

from gmm_cli.core.arrays import Array
from gmm_cli.covariance.base import Series, SumOfProducts, product
from gmm_cli.models.model import MomentModel


@dataclass(frozen=True)
class Robust(SumOfProducts):
    def describe(self, model: MomentModel) -> str:
        if model.counts.clusters:
            return f"robust, clustered by entity ({model.counts.clusters:,} entities)"
        return "robust to heteroskedasticity"

    def total(self, model: MomentModel, theta: Array, series: Series, split: int | None) -> Array:
        return model.fold(theta, lambda units: product(series(units), split))

    def against_moments(
        self, model: MomentModel, theta: Array, series: Series, count: int
    ) -> Array:
        centred = self.centred(model, theta, series)
        return model.fold(theta, lambda units: units.totals(centred(units))) / model.counts.units

    def against_jacobian(self, model: MomentModel, theta: Array, direction: Array) -> Array:
        shift = direction @ model.mean(theta)[0] if self.center else 0.0
        total = model.fold(theta, lambda units: units.jacobian(units.along(direction)[0] - shift))
        return total / model.counts.units
