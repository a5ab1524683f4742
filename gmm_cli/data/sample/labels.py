"""What covariances and exports know about each unit, besides its numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from gmm_cli.core.arrays import Array, Ints


@dataclass(frozen=True)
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
