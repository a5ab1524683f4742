"""Units that are correlated within clusters, one-way or two-way."""

from collections.abc import Sequence

import numpy as np

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.core.records import record
from gmm_cli.covariance.base import Series, SumOfProducts, product
from gmm_cli.models.contributions import Contributions
from gmm_cli.models.model import MomentModel

Sums = tuple[Ints, Array]
"""Distinct cluster codes, and a column of sums for each."""


def cluster_sums(codes: Ints, values: Array) -> Sums:
    if np.all(codes[1:] >= codes[:-1]):
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        return codes[starts], np.add.reduceat(values, starts, axis=1)
    if codes.max() < 4 * len(codes):
        present = np.bincount(codes) > 0
        distinct, index = np.flatnonzero(present), (np.cumsum(present) - 1)[codes]
    else:
        distinct, index = np.unique(codes, return_inverse=True)
    return distinct, np.array([np.bincount(index, row, len(distinct)) for row in values])


def _combined(pieces: Sequence[Sums]) -> Sums:
    if len(pieces) == 1:
        return pieces[0]
    codes, sums = zip(*pieces, strict=True)
    return cluster_sums(np.concatenate(codes), np.concatenate(sums, axis=1))


def _merge(left: list[Sums], right: list[Sums]) -> list[Sums]:
    """Combine only once the later pieces outweigh the first, so that the work stays linear."""
    pieces = left + right
    later = sum(len(codes) for codes, _ in pieces[1:])
    return [_combined(pieces)] if later > 2 * len(pieces[0][0]) else pieces


@record
class Clustered(SumOfProducts):
    columns: Sequence[str] = ()

    def describe(self, model: MomentModel) -> str:
        count = f"{model.counts.clusters:,} clusters"
        count += " in the smaller way" if len(self.columns) == 2 else ""
        return f"clustered by {' and '.join(self.columns)} ({count})"

    def total(self, model: MomentModel, theta: Array, series: Series, split: int | None) -> Array:
        def step(units: Contributions) -> list[list[Sums]]:
            assert units.labels.clusters is not None
            ways, values = list(units.labels.clusters.astype(np.int64)), series(units)
            if len(ways) == 2:
                ways.append(ways[0] << 31 | ways[1])
            return [[cluster_sums(codes, values)] for codes in ways]

        ways = model.fold(theta, step, lambda left, right: list(map(_merge, left, right)))
        totals = [product(_combined(pieces)[1], split) for pieces in ways]
        return totals[0] if len(totals) == 1 else totals[0] + totals[1] - totals[2]
