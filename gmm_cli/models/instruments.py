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

    def gram(
        self, coupling: Array, weights: Array | None = None, kinds: Ints | None = None
    ) -> Array:
        """Σ_i w_i Z_i' H_i Z_i, for a symmetric H of equations × equations.

        H is `coupling`, or `coupling[:, :, kinds[i]]` where units differ.
        """
        gram = np.zeros((self.n_moments, self.n_moments))
        values, moments = self._by_equation()
        is_coupled = coupling != 0 if kinds is None else coupling.any(axis=2)
        for first, second in np.argwhere(np.triu(is_coupled)).tolist():
            if first not in values or second not in values:
                continue
            left, factor = values[first], coupling[first, second]
            if kinds is not None:
                left, factor = left * factor[kinds], 1.0
            product = factor * ((left if weights is None else left * weights) @ values[second].T)
            gram[moments[first][:, None], moments[second]] += product
            if first != second:
                gram[moments[second][:, None], moments[first]] += product.T
        return gram

    def _by_equation(self) -> tuple[dict[int, Array], dict[int, Ints]]:
        grouped: dict[int, list[Block]] = {}
        for block in self.blocks:
            grouped.setdefault(block.equation, []).append(block)
        every = np.arange(self.n_moments)
        return (
            {
                e: np.vstack([b.values for b in g]) if g[1:] else g[0].values
                for e, g in grouped.items()
            },
            {e: np.concatenate([every[b.moments] for b in g]) for e, g in grouped.items()},
        )

    def _is_everything(self, moments: slice | Ints) -> bool:
        return isinstance(moments, slice) and moments == slice(0, self.n_moments)
