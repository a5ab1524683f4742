"""Independent units with any variances."""

from dataclasses import dataclass
from typing import Literal

from gmm_cli.core.arrays import Array
from gmm_cli.core.linalg import symmetric
from gmm_cli.core.notes import Notes
from gmm_cli.covariance.base import Series, SumOfProducts, product
from gmm_cli.covariance.section import CovarianceSpec
from gmm_cli.models.contributions import Contributions
from gmm_cli.models.model import MomentModel


@dataclass(frozen=True)
class Robust(SumOfProducts):
    """Σ g_i g_i' / n (White 1980)."""

    @property
    def independent_blocks(self) -> Literal["units"]:
        return "units"

    @property
    def loses_levels(self) -> bool:
        return True

    def describe(self, model: MomentModel) -> str:
        if model.counts.clusters:
            return f"robust, clustered by entity ({model.counts.clusters:,} entities)"
        return "robust to heteroskedasticity"

    def total(self, model: MomentModel, theta: Array, series: Series, split: int | None) -> Array:
        return model.fold(theta, lambda u: product(u.labels.for_squaring(series(u)), split))

    def matrix(self, model: MomentModel, theta: Array) -> Array:
        mean = model.fold(theta, Contributions.total) / model.counts.units if self.center else None

        def step(units: Contributions) -> Array:
            if units.labels.copies is None:
                return units.square(mean)
            shift = 0.0 if mean is None else units.labels.for_all_copies(mean[:, None])
            return product(units.labels.for_squaring(units.values() - shift), None)

        return symmetric(model.fold(theta, step)) / self.divisor(model)

    def against_moments(
        self, model: MomentModel, theta: Array, series: Series, count: int
    ) -> Array:
        centred = self.centred(model, theta, series)
        total = model.fold(theta, lambda u: u.totals(u.labels.for_one_copy(centred(u))))
        return total / self.divisor(model)

    def against_jacobian(self, model: MomentModel, theta: Array, direction: Array) -> Array:
        shift = direction @ model.mean(theta)[0] if self.center else 0.0

        def step(units: Contributions) -> Array:
            return units.jacobian(units.labels.for_one_copy(units.along(direction)[0]) - shift)

        return model.fold(theta, step) / self.divisor(model)


def build(spec: CovarianceSpec, model: MomentModel, notes: Notes) -> Robust:
    return Robust(spec.center)
