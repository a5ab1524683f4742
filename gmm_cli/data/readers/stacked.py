"""Several files with the same columns, read as one."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.core.errors import DataError, listed
from gmm_cli.data.readers.cells import TextColumn
from gmm_cli.data.readers.columns import CellError, Column, NumberColumn, relabel
from gmm_cli.data.readers.source import PATH, Reader
from gmm_cli.data.table import Categories

T = TypeVar("T")


class StackedReader(Reader):
    def __init__(self, label: str, parts: Sequence[Reader]) -> None:
        super().__init__(label)
        self.parts, self.names = parts, parts[0].names
        self.counts: list[int] = []
        self.notes.remark(f"{label} stands for {listed([part.label for part in parts], 5)}.")
        for part in parts[1:]:
            if differing := sorted((set(self.names) ^ set(part.names)) - {""}):
                raise DataError(
                    f"{parts[0].label} and {part.label} do not have the same columns: "
                    f"only one has {listed(differing)}.",
                    "Narrow data.path to the parts of one data set.",
                    PATH,
                )
            self.names = max(self.names, part.names, key=len)  # to keep any repeated name

    def load(self, wanted: Mapping[str, bool]) -> tuple[int, dict[str, Column]]:
        loaded = [part.load(wanted) for part in self.parts]
        self.counts = [count for count, _ in loaded]
        for part in self.parts:
            self.notes.extend(part.notes)
        return sum(self.counts), {
            name: self._stack(name, [columns.pop(name) for _, columns in loaded]) for name in wanted
        }

    def _stack(self, name: str, parts: list[Column]) -> Column:
        """Text is judged as a whole where possible, as it would be in one file."""
        numbers = [part for part in parts if type(part) is NumberColumn and not part.value_labels]
        if len(numbers) == len(parts):
            return NumberColumn(name, np.concatenate([part.numbers for part in parts]))
        texts = [part for part in parts if isinstance(part, TextColumn)]
        if len(texts) == len(parts) and len({text.style for text in texts}) == 1:
            joined = _join([(text.codes, text.cells) for text in texts])
            return TextColumn(name, joined.levels.tolist(), texts[0].style, joined.codes)
        return _StackedColumn(name, parts, self.counts)

    def pieces(self, target_bytes: int) -> Sequence[Reader]:
        return [piece for part in self.parts for piece in part.pieces(target_bytes)]

    def place(self, row: int) -> str:
        for part, count in zip(self.parts, self.counts, strict=True):
            if row < count:
                return part.place(row)
            row -= count
        return self.label


class _StackedColumn(Column):
    """Parts that differ in how they hold the column."""

    def __init__(self, name: str, parts: list[Column], counts: list[int]) -> None:
        super().__init__(name)
        self.parts, self.counts = parts, counts

    def take(self, rows: Ints) -> Column:
        starts = np.cumsum([0, *self.counts])
        pieces = np.split(rows, np.searchsorted(rows, starts[1:-1]))
        own = zip(self.parts, pieces, starts, strict=False)
        parts = [part.take(piece - start) for part, piece, start in own]
        return _StackedColumn(self.name, parts, list(map(len, pieces)))

    def _views(self, view: Callable[[Column], T]) -> list[T]:
        found = []
        for index, part in enumerate(self.parts):
            try:
                found.append(view(part))
            except CellError as error:
                error.row += sum(self.counts[:index])
                raise
            self.notes.extend(part.notes)
        return found

    @cached_property
    def numbers(self) -> Array:
        return np.concatenate(self._views(lambda part: part.numbers))

    @cached_property
    def categories(self) -> Categories:
        views = self._views(lambda part: part.categories)
        if any(view.levels.dtype.kind == "U" for view in views):
            return self.text
        return super().categories

    @cached_property
    def text(self) -> Categories:
        views = self._views(lambda part: part.text)
        return _join([(view.codes, view.levels.tolist()) for view in views])


def _join(parts: list[tuple[Ints, list[str]]]) -> Categories:
    codes: list[Ints] = []
    words: list[str] = []
    for part_codes, part_words in parts:
        codes.append(np.where(part_codes < 0, -1, part_codes + len(words)))
        words += part_words
    return relabel(np.concatenate(codes), words)
