"""A table whose rows can be taken apart and put together, to be sent between workers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.core.errors import DataError
from gmm_cli.data.readers.columns import factorize
from gmm_cli.data.table import Categories, Table


@dataclass(frozen=True)
class Rows:
    """`origins` numbers the rows in the whole data. A label that is no number holds its error."""

    label: str
    origins: Ints
    number_columns: Mapping[str, Array | DataError]
    category_columns: Mapping[str, Categories]
    text_columns: Mapping[str, Categories]

    @classmethod
    def of(
        cls,
        table: Table,
        label: str,
        first_row: int,
        columns: Sequence[str],
        labels: Collection[str],
        is_text: Mapping[str, bool],
    ) -> "Rows":
        """`is_text` settles the labels whose kind one partition cannot tell."""

        def numbers(name: str) -> Array | DataError:
            try:
                return table.numbers(name)
            except DataError as error:
                if name not in labels:
                    raise
                return error

        def categories(name: str) -> Categories:
            if name not in is_text:
                return table.categories(name)
            return table.text(name) if is_text[name] else factorize(table.numbers(name))

        return cls(
            label,
            first_row + np.arange(table.n_rows),
            {name: numbers(name) for name in columns},
            {name: categories(name) for name in labels},
            {name: table.text(name) for name in labels},
        )

    @property
    def n_rows(self) -> int:
        return len(self.origins)

    def numbers(self, name: str) -> Array:
        if isinstance(column := self.number_columns[name], DataError):
            raise column
        return column

    def categories(self, name: str) -> Categories:
        return self.category_columns[name]

    def text(self, name: str) -> Categories:
        return self.text_columns[name]

    def adopt(self, name: str, numbers: Array) -> None:
        """A worker spills the original to disk instead."""

    def place(self, row: int) -> str:
        return f"{self.label}, data row {self.origins[row] + 1:,}"

    def take(self, rows: Ints) -> "Rows":
        return Rows(
            self.label,
            self.origins[rows],
            {n: c if isinstance(c, DataError) else c[rows] for n, c in self.number_columns.items()},
            {name: _taken(column, rows) for name, column in self.category_columns.items()},
            {name: _taken(column, rows) for name, column in self.text_columns.items()},
        )

    @staticmethod
    def join(pieces: Sequence["Rows"]) -> "Rows":
        first = pieces[0]

        def numbers(name: str) -> Array | DataError:
            try:
                return np.concatenate([piece.numbers(name) for piece in pieces])
            except DataError as error:
                return error

        return Rows(
            first.label,
            np.concatenate([piece.origins for piece in pieces]),
            {name: numbers(name) for name in first.number_columns},
            {
                name: _joined([p.categories(name) for p in pieces])
                for name in first.category_columns
            },
            {name: _joined([p.text(name) for p in pieces]) for name in first.text_columns},
        )


def _taken(column: Categories, rows: Ints) -> Categories:
    """With only the levels that these rows have."""
    kept, codes = np.unique(np.append(column.codes[rows], -1), return_inverse=True)
    return Categories(codes[:-1] - 1, column.levels[kept[1:]])


def _joined(columns: Sequence[Categories]) -> Categories:
    filled = [column.levels for column in columns if len(column.levels)]
    levels = np.unique(np.concatenate(filled)) if filled else columns[0].levels
    recoded = [np.append(np.searchsorted(levels, c.levels), -1)[c.codes] for c in columns]
    return Categories(np.concatenate(recoded), levels)
