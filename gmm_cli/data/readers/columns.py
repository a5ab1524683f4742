"""Columns that a file holds as numbers, dates or labelled codes."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime, time
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.core.errors import Key
from gmm_cli.core.notes import Notes
from gmm_cli.data.table import Categories

EXACT_INTEGERS = 2**53


class CellError(Exception):
    """A cell that cannot be used. The table adds the file, the line and the column."""

    def __init__(self, row: int, cause: str, fix: str, key: Key = ("data", "path")) -> None:
        super().__init__(row, cause, fix, key)
        self.row, self.cause, self.fix, self.key = row, cause, fix, key


class Column:
    """Each view is worked out on first use, and leaves in `notes` what it had to assume."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.notes = Notes()

    def adopt(self, numbers: Array) -> None:
        self.numbers = numbers

    @property
    def stands_alone(self) -> bool:
        """Whether these rows have the same levels whatever other rows like them hold."""
        return True

    @cached_property
    def numbers(self) -> Array:
        raise NotImplementedError

    @cached_property
    def categories(self) -> Categories:
        return factorize(self.numbers)

    @cached_property
    def text(self) -> Categories:
        found = self.categories
        if found.levels.dtype.kind == "U":
            return found
        return relabel(found.codes, [spell(level) for level in found.levels.tolist()])


class NumberColumn(Column):
    """Numbers, with the value labels that Stata may give them."""

    def __init__(
        self,
        name: str,
        values: NDArray[Any],
        missing: Sequence[float] = (),
        value_labels: Mapping[float, str] | None = None,
    ) -> None:
        super().__init__(name)
        self.values, self.missing, self.value_labels = values, missing, value_labels or {}

    def adopt(self, numbers: Array) -> None:
        self.numbers = self.values = numbers

    @cached_property
    def numbers(self) -> Array:
        values = np.ascontiguousarray(self.values, dtype=float)
        return np.where(np.isin(values, self.missing), np.nan, values) if self.missing else values

    @cached_property
    def text(self) -> Categories:
        found = self.categories
        words = [self.value_labels.get(level) or spell(level) for level in found.levels.tolist()]
        return relabel(found.codes, words)


class DateColumn(NumberColumn):
    """Stata's dates: counts in arithmetic, and `spelling` of them as levels."""

    def __init__(self, name: str, counts: NDArray[Any], spelling: Callable[[float], str]) -> None:
        super().__init__(name, counts)
        self.spelling = spelling

    @cached_property
    def categories(self) -> Categories:
        found = factorize(self.numbers)
        return relabel(found.codes, list(map(self.spelling, found.levels.tolist())))

    @cached_property
    def text(self) -> Categories:
        return self.categories


def factorize(values: Array) -> Categories:
    """Sorted levels of floats; NaN is missing."""
    levels, codes = np.unique(values, return_inverse=True)
    if len(levels) and np.isnan(levels[-1]):
        levels = levels[:-1]
        codes[codes == len(levels)] = -1
    return Categories(codes, levels)


def relabel(codes: Ints, words: Sequence[str]) -> Categories:
    """Sorted, distinct text levels for codes into `words`; the empty word is missing."""
    levels = sorted(set(words) - {""})
    rank = dict(zip(levels, range(len(levels)), strict=True))
    recode = np.array([*(rank.get(word, -1) for word in words), -1], dtype=np.intp)
    return Categories(recode[codes], np.array(levels, dtype=str))


def spell(number: float) -> str:
    """The shortest text for a number: 7, not 7.0."""
    return repr(number).removesuffix(".0")


def spell_date(moment: date) -> str:
    """ISO, without a clock that shows midnight."""
    if isinstance(moment, datetime):
        return moment.isoformat(" ") if moment.time() != time() else moment.date().isoformat()
    return moment.isoformat()


def quote(cell: str) -> str:
    """A user's cell, short and free of control characters, for a message."""
    return repr(cell if len(cell) <= 40 else f"{cell[:40]}…")
