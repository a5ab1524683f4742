"""What every reader offers: columns as numbers, as categories or as times."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.core.notes import Notes


@dataclass(frozen=True)
class Categories:
    """`codes` index the sorted, distinct `levels` (numbers or text); -1 is missing."""

    codes: Ints
    levels: NDArray[Any]


def union(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """Of two sets of levels. An empty one has no say in whether they are numbers or text."""
    return np.union1d(left, right) if len(left) and len(right) else max(left, right, key=len)


class Table(Protocol):
    """Some columns of a data set. Arrays are shared between models: never write to them."""

    @property
    def n_rows(self) -> int: ...

    def numbers(self, name: str) -> Array:
        """Floats with NaN for missing. A cell that is no number is a DataError that names it."""

    def categories(self, name: str) -> Categories:
        """Numeric levels if every cell is a plain number, so that 007 and 7 stay distinct."""

    def text(self, name: str) -> Categories:
        """Text levels, to compare with a quoted string: Stata's value labels, ISO dates."""

    def adopt(self, name: str, numbers: Array) -> None:
        """May hold these numbers in place of the column's own, which they equal."""

    def place(self, row: int) -> str:
        """Where a user finds the row with this index, such as 'wages.csv, line 14'."""


class Source(Protocol):
    """A file, a set of parts or a data frame, opened but not yet read."""

    @property
    def label(self) -> str:
        """Its name in messages. Never an absolute path."""

    @property
    def names(self) -> Sequence[str]: ...

    def read(self, names: Collection[str], labels: Collection[str], notes: Notes) -> Table:
        """Read `names`, of which `labels` serve as categories or text. Repeats are cached."""

    def sha256(self) -> str: ...
