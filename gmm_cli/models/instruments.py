"""Instruments as a linear map from residuals to moments.

Every model's moments are g_i = Σ_e u_ei z_ei: residuals times instruments, summed over equations.
A raw moment is a residual times one, and a panel has an equation per period. Keeping the two
factors apart means that no n×L×k array, and no panel instrument matrix, is ever built.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array, Ints


@dataclass(frozen=True)
class Block:
    """The instruments `values` (one row each) of one equation, and the moments they add to."""

    equation: int
    values: Array
    moments: slice | Ints


@dataclass(frozen=True)
class Instruments:
    blocks: Sequence[Block]
    n_moments: int

    def expand(self, residuals: Array) -> Array:
        """(equations, units) → (L, units): each unit's moments."""
        if len(self.blocks) == 1 and self._is_everything(self.blocks[0].moments):
            return self.blocks[0].values * residuals[self.blocks[0].equation]
        moments = np.zeros((self.n_moments, residuals.shape[-1]))
        for block in self.blocks:
            moments[block.moments] += block.values * residuals[block.equation]
        return moments

    def total(self, residuals: Array) -> Array:
        """(..., equations, units) → (..., L): the moments summed over units."""
        sums = np.zeros((*residuals.shape[:-2], self.n_moments))
        for block in self.blocks:
            sums[..., block.moments] += residuals[..., block.equation, :] @ block.values.T
        return sums

    def combine(self, direction: Array, shape: tuple[int, ...]) -> Array:
        """(L,) → (equations, units): what each residual is multiplied by in direction'g_i."""
        combined = np.zeros(shape)
        for block in self.blocks:
            combined[block.equation] += direction[block.moments] @ block.values
        return combined

    def gram(self, coupling: Array, weights: Array | None = None) -> Array:
        """Σ_i w_i Z_i' coupling Z_i, where `coupling` is equations × equations."""
        gram = np.zeros((self.n_moments, self.n_moments))
        every = np.arange(self.n_moments)
        for index, left in enumerate(self.blocks):
            values = left.values if weights is None else left.values * weights
            for right in self.blocks[index:]:
                if factor := coupling[left.equation, right.equation]:
                    product = factor * (values @ right.values.T)
                    rows, columns = every[left.moments], every[right.moments]
                    gram[rows[:, None], columns] += product
                    if right is not left:
                        gram[columns[:, None], rows] += product.T
        return gram

    def _is_everything(self, moments: slice | Ints) -> bool:
        return isinstance(moments, slice) and moments == slice(0, self.n_moments)
