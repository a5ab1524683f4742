"""The numbers of a run of units, small enough to stay in cache."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.core.sparse import Rows, SparseRows, dense
from gmm_cli.data.sample.labels import Labels

_CHUNK_NUMBERS = 2**17
_CHUNK_UNITS = (1024, 16_384)


@dataclass(frozen=True)
class Chunk:
    """A row per variable and a column per unit. Many dummies are `stored` sparse."""

    stored: Rows
    labels: Labels

    @property
    def data(self) -> Array:
        """As an array. Sparse rows are written out anew at each use."""
        return dense(self.stored)

    def __len__(self) -> int:
        return self.stored.shape[1]

    def take(self, units: Ints | slice) -> "Chunk":
        stored = self.stored
        taken = stored.take(units) if isinstance(stored, SparseRows) else stored[:, units]
        return Chunk(taken, self.labels.take(units))

    @staticmethod
    def join(pieces: Sequence["Chunk"]) -> "Chunk":
        if len(pieces) == 1:
            return pieces[0]
        data = np.concatenate([piece.data for piece in pieces], axis=1)
        return Chunk(data, Labels.join([piece.labels for piece in pieces]))


def chunk_slices(units: int, width: int) -> Iterator[slice]:
    """Borders that depend on the data's shape alone, so that sums do not depend on the machine."""
    size = min(max(_CHUNK_NUMBERS // max(width, 1), _CHUNK_UNITS[0]), _CHUNK_UNITS[1])
    return (slice(start, min(start + size, units)) for start in range(0, units, size))
