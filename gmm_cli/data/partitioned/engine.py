"""Reading data on a cluster's workers, as frames that the templates use like the one in memory."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from gmm_cli.core.notes import Notes
from gmm_cli.core.parts import Parts
from gmm_cli.core.result import Loss
from gmm_cli.data.engine import Loaded, Read, Sieve, Store, Wanted, no_rows, read_periods
from gmm_cli.data.partitioned.ranges import Ranges, unkeyed
from gmm_cli.data.partitioned.reading import Partition, Whole, agreed, sifted
from gmm_cli.data.readers.files import files_of, label_of, start_hashing
from gmm_cli.data.readers.open import dating_of
from gmm_cli.data.readers.pieces import Part, split
from gmm_cli.data.rows import Rows
from gmm_cli.data.section import DataSpec
from gmm_cli.data.table import Categories, union
from gmm_cli.parallel.dask.parts import ClusterParts
from gmm_cli.parallel.dask.tasks import Cluster


class PartitionedEngine(Store):
    in_memory = False

    def __init__(self, cluster: Cluster, spec: DataSpec, folder: Path) -> None:
        self._cluster, self._spec = cluster, spec
        self._sha256 = start_hashing(files_of(spec, folder))
        self._parts = split(spec, folder, int(spec.partition_mb * 2**20))

    @property
    def label(self) -> str:
        return label_of(self._spec)

    @property
    def names(self) -> Sequence[str]:
        return self._parts[0].names

    def sha256(self) -> str:
        return self._sha256()

    def variable_labels(self) -> dict[str, str]:
        return dict(self._parts[0].reader.variable_labels)

    def read(self, wanted: Wanted, notes: Notes, sieve: Sieve | None = None) -> Read:
        notes.remark(f"The data are in {len(self._parts):,} partition(s) on a Dask cluster.")
        asked = wanted.also(sieve.wanted) if sieve else wanted

        def read(numbered: tuple[int, Part]) -> list[Partition]:
            index, part = numbered
            return [Partition(index, part.read(asked.columns, asked.labels, Notes()))]

        numbered = ClusterParts.of(self._cluster, list(enumerate(self._parts)))
        parts: Parts[Partition] = numbered.flat_map(read)
        sizes = parts.fold(lambda part: [part.table.n_rows])
        if not sum(sizes):
            raise no_rows(self.label)
        whole, lost = Whole(self.label, sizes, dating_of(self._spec)), []
        if sieve:
            parts = sifted(parts, whole, sieve, notes)
            lost = sieve.losses(sum(sizes), parts.fold(lambda part: part.table.n_rows))
        return Read(agreed(parts, whole, wanted, notes), sum(sizes), lost)

    def framed(self, read: Read, wanted: Wanted, notes: Notes) -> Loaded:
        tables = cast("ClusterParts[Rows]", read.tables)
        if not (wanted.entity or wanted.time or wanted.lags or wanted.leads):
            return Loaded(tables.flat_map(unkeyed), read.n_read, read.lost, {})
        calendar, labels = None, dict[int, str]()
        if time := wanted.time:
            levels = tables.fold(lambda rows: rows.categories(time).levels, union)
            periods, labels = read_periods(levels, self._spec, notes)
            calendar = Categories(periods, levels)
        calendars = tables.fold(lambda rows: rows.calendars, lambda first, _: first)
        ranges = Ranges(wanted, calendar, np.zeros(0), calendars)
        borders = Ranges.even_borders(tables.fold(ranges.sample), len(self._parts))
        ranges = replace(ranges, borders=borders)
        framed = tables.regrouped(ranges.groups, ranges.split, ranges.frame)
        rows: Counter[str] = Counter()
        for loss in framed.fold(lambda pair: pair[1]):
            rows[loss["reason"]] += loss["rows"]
        lost: list[Loss] = [{"reason": reason, "rows": n} for reason, n in rows.items()]
        frames = framed.flat_map(lambda pair: pair[:1])
        return Loaded(frames, read.n_read, [*read.lost, *lost], labels)
