"""A table whose rows can be picked, put together and sent between workers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.data.later import Later
from gmm_cli.data.readers.columns import factorize, relabel, spell
from gmm_cli.data.table import Categories, Family, Kind, Table

if TYPE_CHECKING:
    from gmm_cli.data.time.calendar import Calendar

Calendars = Mapping[str, "Later[Calendar | None]"]


@dataclass(frozen=True)
class Held:
    """A column's views. Without categories or text of its own, they are those of its numbers."""

    kind: Kind
    numbers: Later[Array]
    categories: Later[Categories] | None = None
    text: Later[Categories] | None = None

    @classmethod
    def of(cls, table: Table, name: str) -> "Held":
        return cls(
            table.kind(name),
            Later(partial(table.numbers, name)),
            Later(partial(table.categories, name)),
            Later(partial(table.text, name)),
        )

    def now(self, is_label: bool) -> "Held":
        """With the views that may be asked for, and nothing of the table that they come from."""
        if self.kind.family is Family.NUMBER and not is_label:
            return Held(self.kind, self.numbers.now())
        categories, text = self.categories, self.text
        return Held(
            self.kind, self.numbers.now(), categories and categories.now(), text and text.now()
        )

    def take(self, rows: Ints) -> "Held":
        """Row -1 is a missing value."""
        levels = partial(_taken, rows=rows)
        return Held(
            self.kind,
            self.numbers.then(lambda values: np.append(values, np.nan)[rows]),
            self.categories and self.categories.then(levels),
            self.text and self.text.then(levels),
        )

    @staticmethod
    def join(pieces: Sequence["Held"]) -> "Held":
        categories = [piece.categories for piece in pieces if piece.categories]
        texts = [piece.text for piece in pieces if piece.text]
        return Held(
            pieces[0].kind,
            Later.of_all([piece.numbers for piece in pieces], np.concatenate),
            Later.of_all(categories, _joined) if categories else None,
            Later.of_all(texts, _joined) if texts else None,
        )


@dataclass(frozen=True)
class Rows:
    """`origins` numbers the rows in their file, and `positions` among those that `keep` left."""

    label: str
    origins: Ints
    positions: Ints
    columns: Mapping[str, Held]
    calendars: Calendars = field(default_factory=dict)
    """Of whole columns, so they stay as they are when rows are picked."""
    noun: str = "data row"

    @property
    def n_rows(self) -> int:
        return len(self.origins)

    def kind(self, name: str) -> Kind:
        return self.columns[name].kind

    def calendar(self, name: str) -> "Calendar | None":
        return self.calendars[name]() if name in self.calendars else None

    def numbers(self, name: str) -> Array:
        return self.columns[name].numbers()

    def categories(self, name: str) -> Categories:
        own = self.columns[name].categories
        return own() if own else factorize(self.numbers(name))

    def text(self, name: str) -> Categories:
        if own := self.columns[name].text:
            return own()
        found = self.categories(name)
        if found.levels.dtype.kind == "U":
            return found
        return relabel(found.codes, [spell(level) for level in found.levels.tolist()])

    def adopt(self, name: str, numbers: Array) -> None:
        """A worker spills the original to disk instead."""

    def place(self, row: int) -> str:
        return f"{self.label}, {self.noun} {self.origins[row] + 1:,}"

    def now(self, labels: Collection[str]) -> "Rows":
        """Ready to be sent to another process."""
        columns = {name: column.now(name in labels) for name, column in self.columns.items()}
        is_time = {name for name in columns if self.kind(name).family is Family.TIME}
        calendars = {n: c.now() for n, c in self.calendars.items() if n in labels or n in is_time}
        return replace(self, columns=columns, calendars=calendars)

    def take(self, rows: Ints) -> "Rows":
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        origins = self.origins[rows]
        positions = origins if self.positions is self.origins else self.positions[rows]
        return replace(self, origins=origins, positions=positions, columns=columns)

    @staticmethod
    def join(pieces: Sequence["Rows"]) -> "Rows":
        first = pieces[0]
        if len(pieces) == 1:
            return first
        origins = positions = np.concatenate([piece.origins for piece in pieces])
        if any(piece.positions is not piece.origins for piece in pieces):
            positions = np.concatenate([piece.positions for piece in pieces])
        columns = {name: Held.join([p.columns[name] for p in pieces]) for name in first.columns}
        return replace(first, origins=origins, positions=positions, columns=columns)


def _taken(column: Categories, rows: Ints) -> Categories:
    """With only the levels that these rows have."""
    codes = np.append(column.codes, -1)[rows]
    seen = np.zeros(len(column.levels) + 1, bool)
    seen[codes] = True
    renumbered = np.append(np.cumsum(seen[:-1]) - 1, -1)
    return Categories(renumbered[codes], column.levels[seen[:-1]])


def _joined(columns: Sequence[Categories]) -> Categories:
    filled = [column.levels for column in columns if len(column.levels)]
    levels = np.unique(np.concatenate(filled)) if filled else columns[0].levels
    recoded = [
        np.append(np.searchsorted(levels, c.levels) if len(c.levels) else [], -1)[c.codes]
        for c in columns
    ]
    return Categories(np.concatenate(recoded).astype(np.intp), levels)
