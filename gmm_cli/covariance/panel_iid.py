"""A panel whose errors in levels are iid."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.covariance.base import MomentCovariance
from gmm_cli.data.sample.chunk import Chunk
from gmm_cli.models.contributions import Contributions
from gmm_cli.models.model import MomentModel
from gmm_cli.models.panel.equations import PanelEquations
from gmm_cli.models.panel.grid import MASK


@dataclass(frozen=True)
class PanelIid(MomentCovariance):
    """σ² Σ Z_i'H Z_i / n, with σ² from the transformed residuals, which hold no fixed effect."""

    is_homoskedastic = True
    _: KW_ONLY
    equations: PanelEquations
    error_variance: float
    """The variance of a transformed error, in units of σ²."""

    def describe(self, model: MomentModel) -> str:
        return "iid (homoskedastic and serially uncorrelated in levels)"

    def matrix(self, model: MomentModel, theta: Array) -> Array:
        grid, equations, start = self.equations.grid, model.equations, model.start

        def sums(units: Contributions) -> Array:
            present = grid.transform.present(grid.cube(units.chunk.data)[MASK])
            squares = units.residuals[: grid.n_transformed] ** 2
            return np.array([units.weighted(squares).sum(), units.weighted(present).sum()])

        def gram(chunk: Chunk) -> Array:
            weights = chunk.labels.weights
            return equations.gram(chunk.data, start, None if weights is None else weights**2)

        squares, count = model.fold(theta, sums)
        matrix = (
            squares / count / self.error_variance * model.chunks.fold(gram) / model.counts.units
        )
        mean = model.mean(theta)[0] * self.center
        return matrix - np.outer(mean, mean)
