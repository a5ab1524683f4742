"""Rows of the data as instruments: dropping the redundant ones, and conditioning the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.core.linalg import (
    block_diagonal,
    independent_columns,
    inverse_root,
    joined_triangle,
    triangle,
)
from gmm_cli.core.parts import Parts
from gmm_cli.data.sample.chunk import Chunk
from gmm_cli.models.instruments import Block, Instruments, SharedInstruments

# Least eigenvalues of the scaled Z'Z: above the first, Z is used as it is; above the second,
# Cholesky's factor is good enough to rotate it.
_WELL_CONDITIONED, _CHOLESKY_IS_SAFE = 1e-3, 1e-10


@dataclass(frozen=True)
class InstrumentSet:
    """Independent data `rows`, with Z'Z/n = factor'factor. `rotation` makes them orthonormal."""

    rows: Sequence[int]
    factor: Array
    rotation: Array | None

    def values(self, data: Array) -> Array:
        values = data[as_index(self.rows)]
        return values if self.rotation is None else self.rotation @ values

    @property
    def basis(self) -> Array:
        return np.eye(len(self.rows)) if self.rotation is None else self.factor.T


def as_index(rows: Sequence[int]) -> slice | Ints:
    """A slice where the rows are consecutive, so that nothing is copied."""
    if rows and list(rows) == list(range(rows[0], rows[0] + len(rows))):
        return slice(rows[0], rows[0] + len(rows))
    return np.array(rows, dtype=int)


def triangular_factor(chunks: Parts[Chunk], rows: Sequence[int], n: int) -> Array:
    """R with R'R = A'diag(w)A/n for the data `rows` A; by QR where cross-products lose digits."""
    index = as_index(rows)

    def scaled(chunk: Chunk) -> Array:
        weights = chunk.labels.weights
        return chunk.data[index] if weights is None else chunk.data[index] * np.sqrt(weights)

    def cross_product(chunk: Chunk) -> Array:
        values = scaled(chunk)
        return values @ values.T

    gram = chunks.fold(cross_product) / n
    if inverse_root(gram, _CHOLESKY_IS_SAFE) is not None:
        return np.linalg.cholesky(gram).T
    factor = chunks.fold(lambda chunk: triangle(scaled(chunk).T), joined_triangle)
    return factor / np.sqrt(n)


def instrument_set(factor: Array, rows: Sequence[int]) -> InstrumentSet:
    """Keep, in order, the `rows` that earlier ones do not span. `factor` has a column for each."""
    if inverse_root(factor.T @ factor, _WELL_CONDITIONED) is not None:
        return InstrumentSet(list(rows), triangle(factor), None)
    kept = independent_columns(factor)
    factor = triangle(factor[:, kept])
    return InstrumentSet([rows[j] for j in kept], factor, np.linalg.inv(factor).T)


@dataclass(frozen=True)
class InstrumentLayout:
    """An instrument set for each equation; their moments follow one another."""

    sets: Sequence[InstrumentSet]

    @cached_property
    def _is_shared(self) -> bool:
        return all(instruments is self.sets[0] for instruments in self.sets)

    def __call__(self, data: Array) -> Instruments:
        if self._is_shared:
            return SharedInstruments(self.sets[0].values(data), len(self.sets))
        shared: dict[int, Array] = {}
        blocks, start = [], 0
        for equation, instruments in enumerate(self.sets):
            if id(instruments) not in shared:
                shared[id(instruments)] = instruments.values(data)
            stop = start + len(instruments.rows)
            blocks.append(Block(equation, shared[id(instruments)], slice(start, stop)))
            start = stop
        return Instruments(blocks, start)

    @property
    def basis(self) -> Array | None:
        if all(instruments.rotation is None for instruments in self.sets):
            return None
        return block_diagonal([instruments.basis for instruments in self.sets])
