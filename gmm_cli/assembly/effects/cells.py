"""The arithmetic of fixed effects, on the cells in which their levels meet."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.core.errors import EstimationError

# What the effects could still explain of a column, as a share of its length.
_TOLERANCE = 1e-13
_MOST_ITERATIONS = 100_000
# Up to this many levels times cells, the rank of three or more effects is computed exactly.
_EXACT_RANK_WORK, _EXACT_RANK_LEVELS = 50_000_000, 1000


@dataclass(frozen=True)
class Cells:
    """`codes` has a row for each effect, the one with most levels first, and a column per cell."""

    codes: Ints
    weights: Array
    sizes: Sequence[int]

    @cached_property
    def totals(self) -> list[Array]:
        return self._by_level(self.weights, 0)

    @cached_property
    def _borders(self) -> Ints:
        return np.cumsum(self.sizes[1:-1], dtype=int)

    def _by_level(self, values: Array, first: int) -> list[Array]:
        ways = zip(self.codes[first:], self.sizes[first:], strict=True)
        return [np.bincount(codes, values, size).astype(float, copy=False) for codes, size in ways]

    def _spread(self, later: Array) -> Array:
        """Each cell's sum of the effects after the first."""
        effects = np.split(later, self._borders)
        values = effects[0][self.codes[1]]
        for effect, codes in zip(effects[1:], self.codes[2:], strict=True):
            values += effect[codes]
        return values

    def _first_means(self, values: Array) -> Array:
        return np.bincount(self.codes[0], self.weights * values, self.sizes[0]) / self.totals[0]

    def _reduced(self, later: Array) -> Array:
        """The normal equations' matrix, once the first effect is projected out, times `later`."""
        values = self._spread(later)
        values -= self._first_means(values)[self.codes[0]]
        return np.concatenate(self._by_level(self.weights * values, 1))

    def solve(self, sums: Sequence[Array], squares: float) -> list[Array]:
        """Least-squares effects for a column with these weighted `sums` by level.

        Alternating projections, accelerated by conjugate gradients.
        """
        means, diagonal = sums[0] / self.totals[0], np.concatenate(self.totals[1:])
        known = self._by_level(self.weights * means[self.codes[0]], 1)
        residual = np.concatenate(sums[1:]) - np.concatenate(known)
        later, direction = np.zeros(len(diagonal)), residual / diagonal
        gap = residual @ direction
        for _ in range(_MOST_ITERATIONS):
            if gap <= _TOLERANCE**2 * squares:
                break
            image = self._reduced(direction)
            curvature = direction @ image
            if curvature <= 1e-14 * direction @ (diagonal * direction):
                break  # Only rounding is left, along a shift that changes no fitted value.
            later += gap / curvature * direction
            residual -= gap / curvature * image
            last_gap, gap = gap, residual @ (residual / diagonal)
            direction = residual / diagonal + gap / last_gap * direction
        if not gap <= 1e-20 * squares:
            raise EstimationError(
                "The fixed effects could not be separated to full precision: too few rows link "
                "their levels.",
                "Absorb fewer effects, or write the smallest as factor().",
                ("model", "absorb"),
            )
        return [means - self._first_means(self._spread(later)), *np.split(later, self._borders)]

    def rank(self, ways: Sequence[int]) -> tuple[int, bool]:
        """The number of free levels in these effects, and whether it is exact or a bound."""
        sizes = [self.sizes[way] for way in ways]
        later = sum(sizes[1:])
        is_small = later <= _EXACT_RANK_LEVELS and later * len(self.weights) <= _EXACT_RANK_WORK
        if len(ways) > 2 and is_small:
            plain = Cells(self.codes[list(ways)], np.ones(len(self.weights)), sizes)
            scale = np.sqrt(np.concatenate(plain.totals[1:]))
            matrix = np.array([plain._reduced(unit) for unit in np.diag(1 / scale)]) / scale
            return sizes[0] + int(np.count_nonzero(np.linalg.eigvalsh(matrix) > 1e-10)), True
        repeated = sum(
            max(connected_groups(self.codes[earlier], self.codes[way]) for earlier in ways[:index])
            for index, way in enumerate(ways)
            if index
        )
        return sum(sizes) - repeated, len(ways) < 3


def connected_groups(first: Ints, second: Ints) -> int:
    """How many sets of levels are linked by no cell. Each costs the two effects one free level."""
    left, right = first, second + first.max() + 1
    parent = np.arange(right.max() + 1)
    while len(left):
        np.minimum.at(parent, np.maximum(left, right), np.minimum(left, right))
        while not np.array_equal(ancestors := parent[parent], parent):
            parent = ancestors
        left, right = parent[left], parent[right]
        is_open = left != right
        left, right = left[is_open], right[is_open]
    return int(np.count_nonzero(parent == np.arange(len(parent))))
