"""Units that are correlated within clusters, one-way or two-way."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.covariance.base import Series, SumOfProducts, product
from gmm_cli.models.contributions import Contributions
from gmm_cli.models.model import MomentModel

Sums = tuple[Ints, Array]
"""Cluster codes, and a column of values for each."""


def _summed(pieces: Sequence[Sums]) -> Sums:
    """With each code once, in order."""
    codes = np.concatenate([own for own, _ in pieces])
    if np.all(codes[1:] >= codes[:-1]):
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        return codes[starts], np.add.reduceat(np.hstack([v for _, v in pieces]), starts, axis=1)
    if codes.max() < 4 * len(codes):
        present = np.bincount(codes) > 0
        distinct, index = np.flatnonzero(present), (np.cumsum(present) - 1)[codes]
    else:
        distinct, index = np.unique(codes, return_inverse=True)
    places = np.split(index, np.cumsum([len(own) for own, _ in pieces[:-1]], dtype=int))
    sums = np.zeros((len(pieces[0][1]), len(distinct)))
    for row, totals in enumerate(sums):
        for place, (_, values) in zip(places, pieces, strict=True):
            np.add.at(totals, place, values[row])
    return distinct, sums


def _merge(left: list[Sums], right: list[Sums]) -> list[Sums]:
    """Combine only once the later pieces outweigh the first, so that the work stays linear."""
    pieces = left + right
    later = sum(len(codes) for codes, _ in pieces[1:])
    return [_summed(pieces)] if later > 2 * len(pieces[0][0]) else pieces


def sums_by_way(model: MomentModel, theta: Array, series: Series) -> list[Sums]:
    """For each way of clustering, and then for the intersection of two."""

    def step(units: Contributions) -> list[list[Sums]]:
        assert units.labels.clusters is not None
        ways, values = list(units.labels.clusters.astype(np.int64)), series(units)
        if len(ways) == 2:
            ways.append(ways[0] << 31 | ways[1])
        return [[(codes, values)] for codes in ways]

    ways = model.fold(theta, step, lambda left, right: list(map(_merge, left, right)))
    return list(map(_summed, ways))


@dataclass(frozen=True)
class Clustered(SumOfProducts):
    columns: Sequence[str] = ()

    def describe(self, model: MomentModel) -> str:
        count = f"{model.counts.clusters:,} clusters"
        count += " in the smaller way" if len(self.columns) == 2 else ""
        return f"clustered by {' and '.join(self.columns)} ({count})"

    def total(self, model: MomentModel, theta: Array, series: Series, split: int | None) -> Array:
        totals = [product(sums, split) for _, sums in sums_by_way(model, theta, series)]
        return totals[0] if len(totals) == 1 else totals[0] + totals[1] - totals[2]
