"""Reading data on a cluster's workers, as frames that the templates use like the one in memory."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmm_cli.core.notes import Notes
from gmm_cli.core.result import Loss
from gmm_cli.data.engine import Loaded, Wanted, no_rows, read_calendar
from gmm_cli.data.partitioned.ranges import Ranges, unkeyed
from gmm_cli.data.partitioned.rows import Rows
from gmm_cli.data.readers.cells import TextColumn
from gmm_cli.data.readers.columns import CellError
from gmm_cli.data.readers.files import files_of, label_of, start_hashing
from gmm_cli.data.readers.pieces import Part, split
from gmm_cli.data.readers.source import ColumnTable
from gmm_cli.data.section import DataSpec
from gmm_cli.data.table import Categories, union
from gmm_cli.parallel.dask.parts import ClusterParts
from gmm_cli.parallel.dask.tasks import Cluster


class _Read(NamedTuple):
    position: int
    table: ColumnTable


class PartitionedEngine:
    def __init__(self, cluster: Cluster, spec: DataSpec, folder: Path) -> None:
        self._cluster, self._spec = cluster, spec
        self.sha256 = start_hashing(files_of(spec, folder))
        self._parts = split(spec, folder, int(spec.partition_mb * 2**20))
        self.label, self.names = label_of(spec), self._parts[0].names

    def files(self) -> dict[str, str]:
        return {}

    def variable_labels(self) -> dict[str, str]:
        return {}

    def load(self, wanted: Wanted, notes: Notes) -> Loaded:
        count = len(self._parts)
        notes.remark(f"The data are in {count:,} partition(s) on a Dask cluster.")
        tables, n_read = self._tables(wanted, notes)
        if not (wanted.entity or wanted.time or wanted.lags or wanted.leads):
            return Loaded(tables.flat_map(unkeyed), n_read, [], {})
        calendar, labels = None, dict[int, str]()
        if time := wanted.time:
            levels = tables.fold(lambda rows: rows.categories(time).levels, union)
            periods, labels = read_calendar(levels, self._spec, notes)
            calendar = Categories(periods, levels)
        ranges = Ranges(wanted, calendar, np.zeros(0))
        ranges = replace(ranges, borders=Ranges.even_borders(tables.fold(ranges.sample), count))
        framed = tables.regrouped(ranges.groups, ranges.split, ranges.frame)
        rows: Counter[str] = Counter()
        for loss in framed.fold(lambda pair: pair[1]):
            rows[loss["reason"]] += loss["rows"]
        lost: list[Loss] = [{"reason": reason, "rows": n} for reason, n in rows.items()]
        return Loaded(framed.flat_map(lambda pair: pair[:1]), n_read, lost, labels)

    def _tables(self, wanted: Wanted, notes: Notes) -> tuple[ClusterParts[Rows], int]:
        label = self.label

        def read(numbered: tuple[int, Part]) -> list[_Read]:
            return [_Read(numbered[0], numbered[1].read(wanted.columns, wanted.labels, Notes()))]

        def survey(part: _Read) -> tuple[list[int], list[str], list[Notes]]:
            table = part.table
            for name in set(wanted.columns) - wanted.labels:
                table.numbers(name)
            unsettled = [name for name in wanted.labels if not table.columns[name].stands_alone]
            return [table.n_rows], unsettled, [table.notes]

        parts = ClusterParts.of(self._cluster, list(enumerate(self._parts))).flat_map(read)
        counts, unsettled, remarks = parts.fold(survey)
        if not sum(counts):
            raise no_rows(label)
        for own in remarks:
            notes.extend(own)
        is_text = {name: _is_text(parts, name, notes) for name in sorted(set(unsettled))}
        firsts = [0, *accumulate(counts)]

        def rows(part: _Read) -> list[Rows]:
            first = firsts[part.position]
            return [Rows.of(part.table, label, first, wanted.columns, wanted.labels, is_text)]

        return parts.flat_map(rows), sum(counts)


def _is_text(parts: ClusterParts[_Read], name: str, notes: Notes) -> bool:
    """Judged on the distinct cells of all partitions, so that 007 in one is not 7 in another."""

    def cells(part: _Read) -> tuple[NDArray[Any], Sequence[Any]]:
        column = part.table.columns[name]
        return part.table.text(name).levels, [column.style] if isinstance(
            column, TextColumn
        ) else []

    words, styles = parts.fold(cells, lambda a, b: (union(a[0], b[0]), a[1] or b[1]))
    whole = TextColumn(name, words.tolist(), styles[0])
    # A stray word among numbers is found again by the partition, which knows its line.
    with suppress(CellError):
        is_text = whole.categories.levels.dtype.kind == "U"
        notes.extend(whole.notes)
        return is_text
    return False
