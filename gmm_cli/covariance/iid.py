"""Independent units whose residuals have one covariance matrix."""

from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.covariance.base import MomentCovariance
from gmm_cli.models.contributions import Contributions
from gmm_cli.models.model import MomentModel


@dataclass(frozen=True)
class Iid(MomentCovariance):
    """Σ ⊗ Z'Z/n, block by block. Sampling weights enter Z, as they multiply g_i."""

    is_homoskedastic = True

    def describe(self, model: MomentModel) -> str:
        return "iid (homoskedastic)"

    def matrix(self, model: MomentModel, theta: Array) -> Array:
        n = model.counts.units
        products = model.fold(theta, lambda u: u.weighted(u.residuals) @ u.residuals.T)
        sigma = products / (n - model.counts.absorbed)

        def gram(units: Contributions) -> Array:
            weights = units.labels.weights
            return units.instruments.gram(sigma, None if weights is None else weights**2)

        matrix = model.fold(theta, gram) / n
        if self.center:
            mean = model.mean(theta)[0]
            matrix -= np.outer(mean, mean)
        return matrix
