"""One equation whose mean is a function of a linear index."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.sparse import Rows, dense
from gmm_cli.models.equations import Equations
from gmm_cli.models.families import Family
from gmm_cli.models.instrument_sets import InstrumentLayout, as_index
from gmm_cli.models.instruments import Instruments


@dataclass(frozen=True)
class IndexEquations(Equations):
    """The fields between the family and the layout are rows of the data."""

    family: Family
    dependent: int
    regressors: Sequence[int]
    offset: int
    layout: InstrumentLayout

    @property
    def reads_sparse_rows(self) -> bool:
        return True

    def index(self, data: Rows, theta: Array) -> Array:
        return theta @ data[as_index(self.regressors)] + data[self.offset]

    def _residual(self, data: Rows, theta: Array) -> tuple[Array, Array]:
        return self.family.residual(data[self.dependent], self.index(data, theta))

    def residuals(self, data: Rows, theta: Array) -> Array:
        return self._residual(data, theta)[0][None]

    def linearise(self, data: Rows, theta: Array) -> tuple[Array, Array]:
        residual, curvature = self._residual(data, theta)
        return residual[None], (-curvature * dense(data[as_index(self.regressors)]))[:, None]

    def summed_derivatives(
        self, data: Rows, theta: Array, instruments: Instruments, weights: Array | None
    ) -> Array:
        curvature = self.information(data, theta)
        weights = curvature if weights is None else curvature * weights
        return -instruments.against(0, data[as_index(self.regressors)], weights)

    def instruments(self, data: Rows, theta: Array) -> Instruments:
        return self.layout(data)

    def loss(self, data: Rows, theta: Array) -> Array:
        return np.asarray(self.family.loss(data[self.dependent], self.index(data, theta)))

    def information(self, data: Rows, theta: Array) -> Array:
        return self._residual(data, theta)[1]
