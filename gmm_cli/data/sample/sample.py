"""The rows that a model uses, handed out as chunks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmm_cli.core.arrays import Ints
from gmm_cli.core.errors import DataError, SpecError
from gmm_cli.core.limits import MAX_FACTOR_LEVELS, require_memory
from gmm_cli.core.parts import Parts
from gmm_cli.core.result import Loss, SampleSummary
from gmm_cli.data.engine import level_name
from gmm_cli.data.sample.chunk import Chunk, chunk_slices
from gmm_cli.data.sample.labels import Labels
from gmm_cli.data.sample.screen import ScreenedRows
from gmm_cli.data.table import union
from gmm_cli.expr.terms import Term

Labeller = Callable[[ScreenedRows, Ints], Labels]


@dataclass(frozen=True)
class Sample:
    selections: Parts[ScreenedRows]
    n_read: int
    n_obs: int
    lost: list[Loss]
    periods: dict[int, str]
    weights: Term | None
    clusters: Sequence[Term]
    entity: str | None
    time: str | None

    def levels(self, term: Term) -> NDArray[Any]:
        """The sorted values that a factor takes in the sample."""

        def present(selection: ScreenedRows) -> NDArray[Any]:
            found = selection.frame.categories(term.node)
            seen = np.zeros(len(found.levels) + 1, bool)
            seen[found.codes[selection.used]] = True
            return found.levels[seen[:-1]]

        return self.selections.fold(present, union)

    def expand(self, terms: Sequence[Term]) -> list[Term]:
        """Replace each factor by the dummies of its levels but the first."""
        return [new for t in terms for new in (self._dummies(t) if t.is_factor else [t])]

    @cached_property
    def cluster_levels(self) -> list[NDArray[Any]]:
        return [self.levels(term) for term in self.clusters]

    @property
    def n_clusters(self) -> int | None:
        return min(map(len, self.cluster_levels), default=None)

    def summary(self) -> SampleSummary:
        return {
            "n_read": self.n_read,
            "n_obs": self.n_obs,
            "n_groups": self.selections.fold(_count_entities) if self.entity else None,
            "n_clusters": self.n_clusters,
            "lost": self.lost,
        }

    def labeller(self) -> Labeller:
        """A function from some of a selection's used rows to their labels."""
        weights, clusters = self.weights, list(zip(self.clusters, self.cluster_levels, strict=True))
        mean_weight = 1.0
        if weights:
            total = self.selections.fold(lambda s: s.frame.numbers(weights.node)[s.used].sum())
            mean_weight = total / self.n_obs

        def labels(selection: ScreenedRows, rows: Ints) -> Labels:
            frame = selection.frame
            codes = [level_codes(selection, term, levels)[rows] for term, levels in clusters]
            read = rows if frame.order is None else frame.order[rows]
            return Labels(
                row=read if frame.origins is None else frame.origins[read],
                time=frame.time[rows],
                entity=None if frame.entity is None else frame.entity[rows],
                weights=frame.numbers(weights.node)[rows] / mean_weight if weights else None,
                clusters=np.array(codes) if codes else None,
            )

        return labels

    def chunks(self, terms: Sequence[Term], whole: bool = False) -> Parts[Chunk]:
        """The sample with a data row per term. `whole` keeps each frame in one piece."""
        if self.selections.in_memory:
            require_columns(2 * len(terms), self.n_obs)
        labeller = self.labeller()

        def cut(selection: ScreenedRows) -> Iterator[Chunk]:
            rows = np.flatnonzero(selection.used)
            if not len(rows):
                return
            labels, is_every_row = labeller(selection, rows), len(rows) == len(selection.used)
            data = np.empty((len(terms), len(rows)))
            for values, term in zip(data, terms, strict=True):
                values[:] = selection.values(term, slice(None) if is_every_row else rows)
                if is_every_row and term.level is None:
                    selection.frame.adopt(term.node, values)
            for piece in [slice(0, len(rows))] if whole else chunk_slices(len(rows), len(terms)):
                yield Chunk(data[:, piece], labels.take(piece))

        return self.selections.flat_map(cut)

    def keys(self, labels: Labels) -> dict[str, Sequence[Any]]:
        """The columns that identify units in an export. Rows count from one."""
        (selection,) = self.selections.gather("An export")
        keys: dict[str, Sequence[Any]] = {"row": (labels.row + 1).tolist()}
        for column in filter(None, (self.entity, self.time)):
            found = selection.frame.table.categories(column)
            names = np.array([level_name(level) for level in found.levels.tolist()])
            keys[column] = names[found.codes[labels.row]].tolist()
        return keys

    def _dummies(self, factor: Term) -> list[Term]:
        levels = self.levels(factor).tolist()
        if len(levels) > MAX_FACTOR_LEVELS:
            raise SpecError(
                f"factor({factor.name}) has {len(levels):,} levels; the limit is "
                f"{MAX_FACTOR_LEVELS:,}.",
                "Use model.absorb for many fixed effects.",
                factor.key,
            )
        if len(levels) == 1:
            raise DataError(
                f"factor({factor.name}) has only the level {level_name(levels[0])} in the sample.",
                "Remove the term, or widen the sample.",
                factor.key,
            )
        return [
            replace(
                factor, name=f"{factor.name}[{level_name(level)}]", is_factor=False, level=level
            )
            for level in levels[1:]
        ]


def require_columns(count: int, rows: int) -> None:
    fix = "Use fewer terms, or 'absorb' in place of factor(), or set data.engine to dask."
    require_memory(count * rows, f"This model, on {rows:,} rows,", fix)


def level_codes(selection: ScreenedRows, factor: Term, levels: NDArray[Any]) -> Ints:
    """Each used row's index among the sample's `levels`; other rows get any number."""
    found = selection.frame.categories(factor.node)
    return np.append(np.searchsorted(levels, found.levels), 0)[found.codes]


def _count_entities(selection: ScreenedRows) -> int:
    entity = selection.frame.entity
    if entity is None or not selection.used.any():
        return 0
    return 1 + int(np.count_nonzero(np.diff(entity[selection.used])))
