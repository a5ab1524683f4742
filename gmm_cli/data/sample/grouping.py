"""Group functions: on the rows of one frame, or pooled over partitions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.data.sample.cells import positions
from gmm_cli.data.table import Categories, union
from gmm_cli.expr.functions import FUNCTIONS
from gmm_cli.expr.groups import Groups, Pooled
from gmm_cli.expr.record import Takes
from gmm_cli.expr.terms import cells
from gmm_cli.expr.tree import ONE, Node, call

if TYPE_CHECKING:
    from gmm_cli.data.sample.frame import Frame


def grouped_by(node: Node) -> tuple[Node, ...]:
    return node.args[len(FUNCTIONS[node.op].takes) :]


@dataclass(frozen=True)
class GroupTotals:
    """The totals of a column for each of `levels`, in any number of partitions."""

    levels: NDArray[Any]
    totals: Pooled

    @classmethod
    def of(cls, frame: "Frame", values: Array, by: Categories, rows: Any = None) -> "GroupTotals":
        """Of the frame's own rows, or of those in the mask `rows`."""
        rows = frame.own if rows is None else rows
        codes = by.codes if rows is None else np.where(rows, by.codes, -1)
        return cls(by.levels, Pooled.of(Groups(values, codes, len(by.levels))))

    def __add__(self, other: "GroupTotals") -> "GroupTotals":
        levels = union(self.levels, other.levels)
        codes = np.concatenate([positions(each.levels, levels) for each in (self, other)])
        return GroupTotals(levels, self.totals.merged(other.totals, codes, len(levels)))


def partial_totals(frame: "Frame", node: Node) -> GroupTotals:
    return GroupTotals.of(frame, _summarised(frame, node), _groups(frame, node))


def group_values(frame: "Frame", node: Node, pooled: GroupTotals | None) -> Array:
    """Each row gets its group's value, even a row that lacks the value itself."""
    record, by = FUNCTIONS[node.op], _groups(frame, node)
    assert record.value
    if pooled is None:
        stated = (arg.value for arg in node.args[1 : len(record.takes)])
        groups = Groups(_summarised(frame, node), by.codes, len(by.levels))
        return _at(record.value(groups, *stated), by.codes)
    return _at(_at(record.value(pooled.totals), positions(by.levels, pooled.levels)), by.codes)


def _at(values: Array, codes: Ints) -> Array:
    return np.append(values, np.nan)[codes]


def _groups(frame: "Frame", node: Node) -> Categories:
    return frame.categories(cells(grouped_by(node) or [ONE]))


def _summarised(frame: "Frame", node: Node) -> Array:
    if FUNCTIONS[node.op].takes[0] is Takes.ANY:
        return np.where(frame.numbers(call("missing", node.args[0])), np.nan, 0.0)
    return frame.numbers(node.args[0])
