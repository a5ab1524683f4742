"""Rows in order of entity and time, and the value of an expression on them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmm_cli.core.arrays import Array, Ints, Mask
from gmm_cli.data.table import Categories, Table
from gmm_cli.expr.functions import COMPARISONS, FUNCTIONS
from gmm_cli.expr.text import is_text
from gmm_cli.expr.tree import Node, walk


class Frame:
    """A table, or a partition of one that holds whole entities.

    `order` lists the table's rows by entity and time, None if they already are. `entity` and
    `time` are in that order. Rows outside `own` are there only to be lagged; `origins` gives
    a partition's rows their numbers in all of the data.
    """

    def __init__(
        self,
        table: Table,
        time: Ints,
        entity: Ints | None = None,
        order: Ints | None = None,
        own: Mask | None = None,
        origins: Ints | None = None,
    ) -> None:
        self.table, self.time, self.entity, self.order = table, time, entity, order
        self.own, self.origins = own, origins
        self._numbers: dict[Node, Any] = {}
        self._categories: dict[Node, Categories] = {}
        self._sources: dict[int, Ints] = {}

    def __len__(self) -> int:
        return len(self.time)

    @property
    def rows(self) -> Ints:
        """Each row's index in the table."""
        return np.arange(len(self)) if self.order is None else self.order

    def numbers(self, node: Node) -> Array:
        return np.broadcast_to(self._evaluate(node), len(self))

    def adopt(self, node: Node, values: Array) -> None:
        """Keep a copy of the node's numbers in place of the original, so that only one is held."""
        if np.ndim(self._numbers[node]):
            self._numbers[node] = values
        if node.op == "name" and self.order is None:
            self.table.adopt(node.value, values)

    def categories(self, node: Node) -> Categories:
        if node not in self._categories:
            self._categories[node] = self._categorise(node)
        return self._categories[node]

    def _categorise(self, node: Node) -> Categories:
        if node.op == "name":
            found = self.table.categories(node.value)
            return Categories(self._sorted(found.codes), found.levels)
        if node.op == "lag":
            found = self.categories(node.args[0])
            return Categories(self._shift(found.codes, node.value, -1), found.levels)
        values = np.broadcast_to((self._text if is_text(node) else self.numbers)(node), len(self))
        present = values != "" if is_text(node) else np.isfinite(values)
        levels, inverse = np.unique(values[present], return_inverse=True)
        codes = np.full(len(self), -1)
        codes[present] = inverse
        return Categories(codes, levels)

    def lacks_lag(self, root: Node) -> Mask:
        """Where `root` reaches for a period that has no row."""
        lacking: dict[Node, Any] = {}
        for node in walk([root]):
            found = np.False_
            for arg in node.args:
                found = found | lacking[arg]
            lacking[node] = self._shift(found, node.value, True) if node.op == "lag" else found
        return np.broadcast_to(lacking[root], len(self))

    def _sorted(self, column: NDArray[Any]) -> NDArray[Any]:
        return column if self.order is None else column[self.order]

    def _evaluate(self, node: Node) -> Any:
        if node not in self._numbers:
            with np.errstate(all="ignore"):
                self._numbers[node] = self._compute(node)
        return self._numbers[node]

    def _compute(self, node: Node) -> Any:
        if node.op == "number":
            return np.float64(node.value)
        if node.op == "name":
            return self._sorted(self.table.numbers(node.value))
        if node.op == "lag":
            return self._shift(self._evaluate(node.args[0]), node.value, np.nan)
        if node.op == "missing" and (node.args[0].op == "name" or is_text(node.args[0])):
            return (self.categories(node.args[0]).codes < 0).astype(float)
        if node.op in COMPARISONS and any(map(is_text, node.args)):
            left, right = map(self._text, node.args)
            return np.where((left == "") | (right == ""), np.nan, COMPARISONS[node.op](left, right))
        return FUNCTIONS[node.op](*map(self._evaluate, node.args))

    def _text(self, node: Node) -> NDArray[np.str_]:
        """Strings, of which the empty one is missing."""
        if node.op == "text":
            return np.array(node.value)
        if node.op == "name":
            found = self.table.text(node.value)
            return np.append(found.levels.astype(str), "")[self._sorted(found.codes)]
        if node.op == "lag":
            return self._shift(self._text(node.args[0]), node.value, "")
        test = self._evaluate(node.args[0])
        return np.where(np.isnan(test), "", np.where(test != 0, *map(self._text, node.args[1:])))

    def _shift(self, values: Any, periods: int, missing: Any) -> NDArray[Any]:
        if periods not in self._sources:
            self._sources[periods] = earlier_rows(self.time, self.entity, periods)
        return np.append(np.broadcast_to(values, len(self)), missing)[self._sources[periods]]


def timeline(time: Ints, entity: Ints | None, reach: int) -> Ints:
    """Increasing positions that keep distances up to `reach`, and put entities further apart."""
    gaps = np.minimum(np.diff(time, prepend=time[:1]), reach + 1)
    if entity is not None:
        gaps[1:][entity[1:] != entity[:-1]] = reach + 1
    return np.cumsum(gaps)


def earlier_rows(time: Ints, entity: Ints | None, periods: int) -> Ints:
    """For each row, that of the same entity `periods` earlier, or -1."""
    position = timeline(time, entity, abs(periods))
    found = np.searchsorted(position, position - periods).clip(max=len(time) - 1)
    return np.where(position[found] == position - periods, found, -1)
