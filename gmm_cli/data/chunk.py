"""The numbers of a run of units, small enough to stay in cache."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.core.records import record

_CHUNK_NUMBERS = 2**17
_CHUNK_UNITS = (1024, 16_384)


@record
class Labels:
    """What covariances and exports need to know about each unit."""

    row: Ints
    """Its row in the data as read."""
    time: Ints
    entity: Ints | None = None
    weights: Array | None = None
    """Sampling weights with mean one."""
    clusters: Ints | None = None
    """One row of codes for each way of clustering."""

    def _arrays(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    def take(self, units: Ints | slice) -> "Labels":
        taken: list[Any] = [a if a is None else a[..., units] for a in self._arrays()]
        return Labels(*taken)

    @staticmethod
    def join(pieces: Sequence["Labels"]) -> "Labels":
        columns = zip(*(piece._arrays() for piece in pieces), strict=True)
        joined: list[Any] = [None if c[0] is None else np.concatenate(c, axis=-1) for c in columns]
        return Labels(*joined)


@record
class Chunk:
    """`data` has a row per variable and a column per unit."""

    data: Array
    labels: Labels

    def __len__(self) -> int:
        return self.data.shape[1]

    def take(self, units: Ints | slice) -> "Chunk":
        return Chunk(self.data[:, units], self.labels.take(units))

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
