"""The formulas of a model, apart from its data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import EstimationError
from gmm_cli.models.instruments import Instruments


class Equations(ABC):
    """Maps a chunk's data to residuals and instruments. Holds no data itself, and pickles."""

    @property
    def reads_sparse_rows(self) -> bool:
        """Whether `data` may be SparseRows. Other equations are given an array."""
        return False

    @abstractmethod
    def residuals(self, data: Array, theta: Array) -> Array:
        """(equations, units)."""

    @abstractmethod
    def linearise(self, data: Array, theta: Array) -> tuple[Array, Array]:
        """The residuals, and their derivatives (k, equations, units)."""

    @abstractmethod
    def instruments(self, data: Array, theta: Array) -> Instruments:
        """Where they depend on theta, as in least squares, derivatives hold them fixed."""

    def summed_derivatives(
        self, data: Array, theta: Array, instruments: Instruments, weights: Array | None
    ) -> Array | None:
        """(L, k): Σ w_i G_i, if there is a quicker way to it than through `linearise`."""
        return None

    def gram(self, data: Array, theta: Array, weights: Array | None) -> Array:
        """The sum over units behind the `instruments` weight: Z'Z, equation by equation."""
        instruments = self.instruments(data, theta)
        return instruments.gram(np.eye(instruments.n_equations), weights)

    def coupled(self, data: Array, values: Array) -> Array:
        """H times each unit's `values`, where `gram` is Σ Z_i'H Z_i."""
        return values

    def loss(self, data: Array, theta: Array) -> Array:
        """Each unit's loss, in a model whose moments are minus its gradient."""
        raise NotImplementedError

    def information(self, data: Array, theta: Array) -> Array:
        """The variance of each unit's one residual, in a model whose likelihood implies it."""
        raise EstimationError(
            "The likelihood's information does not apply to these moments.",
            "Use the covariance 'robust'.",
            ("covariance",),
        )


@dataclass(frozen=True)
class Reparametrised(Equations):
    """Other equations, whose parameters are `origin + directions @ theta`."""

    inner: Equations
    origin: Array
    directions: Array

    @property
    def reads_sparse_rows(self) -> bool:
        return self.inner.reads_sparse_rows

    def full(self, theta: Array) -> Array:
        return self.origin + self.directions @ theta

    def residuals(self, data: Array, theta: Array) -> Array:
        return self.inner.residuals(data, self.full(theta))

    def linearise(self, data: Array, theta: Array) -> tuple[Array, Array]:
        residuals, derivatives = self.inner.linearise(data, self.full(theta))
        return residuals, np.tensordot(self.directions.T, derivatives, 1)

    def instruments(self, data: Array, theta: Array) -> Instruments:
        return self.inner.instruments(data, self.full(theta))

    def summed_derivatives(
        self, data: Array, theta: Array, instruments: Instruments, weights: Array | None
    ) -> Array | None:
        sums = self.inner.summed_derivatives(data, self.full(theta), instruments, weights)
        return None if sums is None else sums @ self.directions

    def gram(self, data: Array, theta: Array, weights: Array | None) -> Array:
        return self.inner.gram(data, self.full(theta), weights)

    def coupled(self, data: Array, values: Array) -> Array:
        return self.inner.coupled(data, values)

    def information(self, data: Array, theta: Array) -> Array:
        return self.inner.information(data, self.full(theta))
