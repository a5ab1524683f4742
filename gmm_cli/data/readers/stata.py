"""Stata's .dta files, with their value labels and dates."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from pandas.io import stata

from gmm_cli.data.readers.columns import Column, DateColumn, NumberColumn, spell, spell_date
from gmm_cli.data.readers.in_memory import from_series, typed_style
from gmm_cli.data.readers.source import Reader
from gmm_cli.data.readers.streams import unreadable
from gmm_cli.data.section import DataSpec

_EPOCH = datetime(1960, 1, 1)
# Years, Stata's weeks and business calendars already count in whole steps.
_SPELLINGS: dict[str, Callable[[int], str]] = {
    "c": lambda count: spell_date(_EPOCH + timedelta(milliseconds=count)),
    "d": lambda count: spell_date(_EPOCH + timedelta(days=count)),
    "m": lambda count: f"{1960 + count // 12}-{count % 12 + 1:02}",
    "q": lambda count: f"{1960 + count // 4}Q{count % 4 + 1}",
    "h": lambda count: f"{1960 + count // 2}H{count % 2 + 1}",
}


class StataReader(Reader):
    def __init__(self, path: Path, spec: DataSpec) -> None:
        super().__init__(path.name)
        self.path, self.style = path, typed_style(spec.na_values)
        with self._opened() as file:
            described = file.variable_labels()
            self.names = list(described)
            self.variable_labels = {name: text for name, text in described.items() if text}
            # pandas has no public way to a variable's format and the name of its labels.
            self.formats, self.label_sets = list(file._fmtlist), list(file._lbllist)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                self.path.open("rb") as stream,
                stata.StataReader(stream, convert_dates=False, convert_categoricals=False) as file,
            ):
                yield file
        except Exception as error:  # a damaged file fails in pandas with errors of any kind
            raise unreadable(self.label, error) from None

    def load(self, wanted: Mapping[str, bool]) -> tuple[int, dict[str, Column]]:
        with self._opened() as file:
            frame = file.read(columns=list(wanted) or self.names[:1])
            labels = file.value_labels()
            if len(frame) != file._nobs:
                raise EOFError
        return len(frame), {name: self._column(name, frame[name], labels) for name in wanted}

    def _column(self, name: str, series: Any, labels: Mapping[str, Any]) -> Column:
        column, position = from_series(name, series, self.style), self.names.index(name)
        if not isinstance(column, NumberColumn):
            return column
        if dated := re.match(r"%-?(?:t([cdmqh])|(d))", self.formats[position]):
            return DateColumn(name, column.numbers, _spelling(dated[1] or dated[2]))
        words = labels.get(self.label_sets[position], {})
        column.value_labels = {float(code): word.strip() for code, word in words.items()}
        return column

    def place(self, row: int) -> str:
        return f"{self.label}, observation {row + 1}"


def _spelling(unit: str) -> Callable[[float], str]:
    def spelled(count: float) -> str:
        try:
            return _SPELLINGS[unit](int(count // 1))
        except (OverflowError, ValueError):  # a plain number under a date's format
            return spell(count)

    return spelled
