"""Removing fixed effects from the columns of a linear equation."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gmm_cli.assembly.effects.cells import Cells
from gmm_cli.core.arrays import Array, Ints, Mask
from gmm_cli.core.errors import Fault, listed
from gmm_cli.core.limits import require_memory
from gmm_cli.core.notes import Notes
from gmm_cli.core.parts import Parts
from gmm_cli.data.sample.chunk import Chunk, chunk_slices
from gmm_cli.data.sample.sample import Sample
from gmm_cli.data.sample.scope import Scope
from gmm_cli.expr.terms import Term
from gmm_cli.models.model import Counts

Weighing = Callable[[Chunk], Array | None]

# A column is absorbed when this little is left of its length: as read, or within the first effect.
_ROUNDING, _UNCONVERGED = 1e-13, 1e-9


@dataclass(frozen=True)
class Effect:
    """A level for each combination of the `factors` that occurs."""

    name: str
    factors: Sequence[Term]


def read_effects(scope: Scope, sources: Sequence[str]) -> list[Effect]:
    effects = []
    for index, source in enumerate(sources):
        key = ("model", "absorb", index)
        is_whole = scope.has(source) or any(quote in source for quote in "`'\"")
        parts = [source] if is_whole else source.split("#")
        factors = [scope.label(part.strip(), key) for part in parts]
        node = factors[0].node
        if node.op in ("*", "^") and all(arg.op == "name" for arg in node.args):
            pair = "#".join(str(arg.value) for arg in node.args)
            cause = f"'{source}' is arithmetic, so different pairs of levels could coincide."
            scope.faults.append(Fault(cause, f"Write {pair} for an effect per pair.", key))
        effects.append(Effect("#".join(factor.name for factor in factors), factors))
    return effects


@dataclass(frozen=True)
class Absorption:
    """The sample in whole frames, whose cluster codes are followed by those of the effects.

    The effects are in order of size, the largest first.
    """

    frames: Parts[Chunk]
    names: Sequence[str]
    sizes: Sequence[int]
    counts: Counts

    @classmethod
    def of(
        cls, effects: Sequence[Effect], sample: Sample, terms: Sequence[Term], counts: Counts
    ) -> "Absorption":
        # Labels carry each factor's codes as they do a cluster's.
        factors = [factor for effect in effects for factor in effect.factors]
        coded = replace(sample, clusters=[*sample.clusters, *factors])
        frames, kept = coded.chunks(terms, whole=True), len(sample.clusters)
        factor_sizes, sizes = iter(map(len, coded.cluster_levels[kept:])), []
        for row, effect in enumerate(effects, kept):
            size = next(factor_sizes)
            for _ in effect.factors[1:]:
                frames, size = _crossed(frames, row, next(factor_sizes))
            sizes.append(size)
        order = sorted(range(len(sizes)), key=lambda way: -sizes[way])
        rows = [*range(kept), *(kept + way for way in order)]
        frames = frames.flat_map(lambda frame: [_relabelled(frame, _codes(frame)[rows])])
        return cls(frames, [effects[w].name for w in order], [sizes[w] for w in order], counts)

    def remove(
        self, frames: Parts[Chunk], width: int, weigh: Weighing
    ) -> tuple[Parts[Chunk], Mask]:
        """The first `width` rows less their effects, and which of them have nothing left."""
        sizes = self.sizes

        def squares(frame: Chunk) -> Array:
            return np.einsum("ij,ij->i", _weighted(frame, width, weigh), frame.data[:width])

        def sums(frame: Chunk, ways: int) -> tuple[Array, ...]:
            values = _weighted(frame, width, weigh)
            pairs = zip(_codes(frame)[-len(sizes) :], sizes[:ways], strict=False)
            return tuple(np.array([np.bincount(c, row, n) for row in values]) for c, n in pairs)

        totals = frames.fold(lambda f: np.bincount(_codes(f)[-len(sizes)], weigh(f), sizes[0]))
        floor = _ROUNDING**2 * frames.fold(squares)
        frames = _less(frames, [frames.fold(lambda f: sums(f, 1))[0] / totals], len(sizes))
        left = frames.fold(squares)
        if len(sizes) > 1:
            cells, by_level = self._cells(frames, weigh), frames.fold(lambda f: sums(f, len(sizes)))
            found = [cells.solve([s[j] for s in by_level], left[j]) for j in range(width)]
            frames = _less(frames, [np.array(way) for way in zip(*found, strict=True)], len(sizes))
            floor, left = floor + _UNCONVERGED**2 * left, frames.fold(squares)
        return frames, left <= floor

    def finish(self, frames: Parts[Chunk]) -> Parts[Chunk]:
        """Ordinary chunks, without the effects' codes."""
        ways = len(self.sizes)

        def cut(frame: Chunk) -> Iterator[Chunk]:
            clusters = _codes(frame)[:-ways]
            frame = _relabelled(frame, clusters if len(clusters) else None)
            for piece in chunk_slices(len(frame), len(frame.data)):
                yield Chunk(frame.data[:, piece].copy(), frame.labels.take(piece))

        return frames.flat_map(cut)

    def counted(self, notes: Notes) -> Counts:
        """The counts with the degrees of freedom that the effects take, which are reported."""
        ways = range(len(self.sizes))
        free, is_exact = self._rank(ways)
        nested = [way for way in ways if self._is_nested(way)]
        outside = self._rank([way for way in ways if way not in nested])[0] if nested else free
        levels = [f"{name} ({n:,} levels)" for name, n in zip(self.names, self.sizes, strict=True)]
        notes.remark(
            f"Absorbed: {listed(levels)}, with {'' if is_exact else 'at most '}{free:,} free levels"
            + (
                f"; nested in clusters: {listed([self.names[w] for w in nested])}."
                if nested
                else "."
            )
        )
        if singletons := self._singletons():
            notes.remark(
                f"{singletons:,} row(s) are alone in their level of an effect. They stay in the "
                "sample, and do not move the estimates."
            )
        return replace(self.counts, absorbed=free, absorbed_outside_clusters=max(outside, 1))

    def _cells(self, frames: Parts[Chunk], weigh: Weighing) -> Cells:
        sizes = self.sizes
        numbers = (len(sizes) + 4) * min(self.counts.units, math.prod(sizes))
        require_memory(numbers, "Separating the fixed effects", "Absorb one effect only.")

        def of_frame(frame: Chunk) -> list[tuple[Ints, Array]]:
            codes, weights = _codes(frame)[-len(sizes) :], weigh(frame)
            if math.prod(sizes) > len(frame):
                return [(codes, np.ones(len(frame)) if weights is None else weights)]
            totals = np.bincount(np.ravel_multi_index(tuple(codes), sizes), weights)
            present = np.flatnonzero(totals)
            return [(np.array(np.unravel_index(present, sizes)), totals[present].astype(float))]

        codes, weights = zip(*frames.fold(of_frame), strict=True)
        return Cells(np.hstack(codes, dtype=np.intp), np.concatenate(weights), sizes)

    @cached_property
    def _unweighted_cells(self) -> Cells:
        return self._cells(self.frames, lambda frame: None)

    def _rank(self, ways: Sequence[int]) -> tuple[int, bool]:
        if len(ways) < 2:
            return sum(self.sizes[way] for way in ways), True
        return self._unweighted_cells.rank(ways)

    def _is_nested(self, way: int) -> bool:
        """Whether each level lies within one cluster, in either way of clustering."""
        ways, size = len(self.sizes), self.sizes[way]

        def extremes(frame: Chunk) -> Ints:
            clusters, levels = _codes(frame)[:-ways], _codes(frame)[way - ways]
            greatest = np.full((2 * len(clusters), size), np.iinfo(np.int64).min)
            for row, codes in zip(greatest, [*clusters, *-clusters], strict=True):
                np.maximum.at(row, levels, codes)
            return greatest

        highest, minus_lowest = np.split(
            self.frames.fold(extremes, lambda a, b: np.maximum(a, b)), 2
        )
        return bool(np.any(np.all(highest == -minus_lowest, axis=1)))

    def _singletons(self) -> int:
        ways = list(enumerate(self.sizes, -len(self.sizes)))
        rows = self.frames.fold(
            lambda frame: tuple(np.bincount(_codes(frame)[way], None, n) for way, n in ways)
        )
        if all(count.min() > 1 for count in rows):
            return 0
        return self.frames.fold(
            lambda f: int(np.any([rows[w][_codes(f)[w]] == 1 for w, _ in ways], axis=0).sum())
        )


def _codes(frame: Chunk) -> Ints:
    assert frame.labels.clusters is not None
    return frame.labels.clusters


def _relabelled(frame: Chunk, codes: Ints | None) -> Chunk:
    return Chunk(frame.data, replace(frame.labels, clusters=codes))


def _weighted(frame: Chunk, width: int, weigh: Weighing) -> Array:
    weights = weigh(frame)
    return frame.data[:width] if weights is None else frame.data[:width] * weights


def _crossed(frames: Parts[Chunk], row: int, next_size: int) -> tuple[Parts[Chunk], int]:
    """With one row of codes for the pairs in `row` and the next, and the number of pairs."""

    def pairs(frame: Chunk) -> Ints:
        return _codes(frame)[row].astype(np.int64) * next_size + _codes(frame)[row + 1]

    present = frames.fold(lambda frame: np.unique(pairs(frame)), np.union1d)

    def recode(frame: Chunk) -> list[Chunk]:
        codes = np.delete(_codes(frame), row + 1, axis=0)
        codes[row] = np.searchsorted(present, pairs(frame))
        return [_relabelled(frame, codes)]

    return frames.flat_map(recode), len(present)


def _less(frames: Parts[Chunk], effects: Sequence[Array], ways: int) -> Parts[Chunk]:
    """`effects` are (columns, levels), for the first of the `ways` or for all."""

    def subtract(frame: Chunk) -> list[Chunk]:
        data = frame.data.copy()
        for effect, codes in zip(effects, _codes(frame)[-ways:], strict=False):
            for row, values in zip(data, effect, strict=False):
                row -= values[codes]
        return [Chunk(data, frame.labels)]

    return frames.flat_map(subtract)
