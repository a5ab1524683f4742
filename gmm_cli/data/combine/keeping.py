"""`keep`: the rows of a file that count, chosen before its keys are checked."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from gmm_cli.core.arrays import Ints
from gmm_cli.core.errors import DataError, SpecError
from gmm_cli.core.notes import Notes
from gmm_cli.core.parts import Parts
from gmm_cli.core.result import Loss
from gmm_cli.data.engine import AnyTable
from gmm_cli.data.sample.evaluation import settled, wanted_by
from gmm_cli.data.sample.frame import Frame
from gmm_cli.data.sample.scope import Scope
from gmm_cli.expr.tree import names_in

_KEY = ("data", "keep")


class Keep:
    def __init__(self, condition: str, names: Sequence[str], label: str, notes: Notes) -> None:
        scope = Scope(names, label, notes)
        self._term, self._label = scope.term(condition, _KEY), label
        if scope.faults and any(not scope.has(word) for word in _words(scope)):
            order = "It sees the file's own columns; data.where sees derived and joined ones too."
            scope.faults[-1] = replace(scope.faults[-1], fix=f"{scope.faults[-1].fix} {order}")
        scope.raise_faults()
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

        return settled(frames, [self._term], None, notes).flat_map(passing)

    def losses(self, n_read: int, n_kept: int) -> list[Loss]:
        if n_kept == 0:
            cause = f"data.keep holds for none of the {n_read:,} rows of {self._label}."
            raise DataError(cause, "Loosen it, or check its quoted values.", _KEY)
        return [{"reason": "keep", "rows": n_read - n_kept}] if n_kept < n_read else []


def _words(scope: Scope) -> list[str]:
    return names_in(*(written.parsed.node for written in scope.written))
