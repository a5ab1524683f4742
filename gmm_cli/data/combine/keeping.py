"""`keep`: the rows of a file that count, chosen before its keys are checked."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from gmm_cli.core.arrays import Ints
from gmm_cli.core.errors import DataError, SpecError
from gmm_cli.core.notes import Notes
from gmm_cli.core.parts import Parts
from gmm_cli.core.result import Loss
from gmm_cli.data.combine.order import raise_faults
from gmm_cli.data.engine import AnyTable
from gmm_cli.data.sample.evaluation import settled, wanted_by
from gmm_cli.data.sample.frame import Frame
from gmm_cli.data.sample.scope import Scope
from gmm_cli.data.section import DataSpec

_KEY = ("data", "keep")


class Keep:
    def __init__(self, spec: DataSpec, names: Sequence[str], label: str, notes: Notes) -> None:
        scope = Scope(names, label, notes)
        self._term, self._label = scope.term(str(spec.keep), _KEY), label
        raise_faults(scope, spec.derive, "data.keep")
        self._told = Notes()
        self.wanted = wanted_by([self._term], None, None)
        if self.wanted.lags or self.wanted.leads:
            raise SpecError(
                "data.keep comes before the rows are sorted, so it can hold no lag or lead.",
                "Write the condition under data.where.",
                _KEY,
            )

    def rows(self, tables: Parts[AnyTable], notes: Notes) -> Parts[tuple[AnyTable, Ints]]:
        frames = tables.flat_map(lambda table: [Frame(table, np.arange(table.n_rows))])
        condition = self._term.node

        def passing(frame: Frame) -> list[tuple[AnyTable, Ints]]:
            return [(cast(AnyTable, frame.table), np.flatnonzero(frame.holds(condition)))]

        frames = settled(frames, [self._term], None, self._told)
        notes.extend(self._told)
        return frames.flat_map(passing)

    def losses(self, n_read: int, n_kept: int) -> list[Loss]:
        if n_kept == 0:
            cause = f"data.keep holds for none of the {n_read:,} rows of {self._label}."
            fix = " ".join(warning["message"] for warning in self._told.warnings)
            raise DataError(cause, fix or "Loosen it.", _KEY)
        return [{"reason": "keep", "rows": n_read - n_kept}] if n_kept < n_read else []
