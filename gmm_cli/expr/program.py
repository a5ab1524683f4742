"""Trees flattened into a list of numpy operations, to be run many times."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import SpecError
from gmm_cli.expr.functions import ROW_WISE
from gmm_cli.expr.tree import ZERO, Node, show, walk


class Program:
    """Computes `outputs` from the values of `inputs`, which must cover every name in them."""

    def __init__(self, outputs: Sequence[Node], inputs: Sequence[Node]) -> None:
        given = set(inputs)
        nodes = [n for n in walk(outputs, lambda node: node not in given) if n not in given]
        constants = [node for node in nodes if node.op == "number"]
        operations = [node for node in nodes if node.op != "number"]
        if odd := next((node for node in operations if node.op not in ROW_WISE), None):
            raise SpecError(f"{show(odd)} needs the rows of a data set.", "Use it in data.derive.")
        slots = {node: slot for slot, node in enumerate([*inputs, *constants, *operations])}
        self._constants = [np.float64(node.value) for node in constants]
        self._operations = [(node.op, [slots[arg] for arg in node.args]) for node in operations]
        self._outputs = [slots[node] for node in outputs]
        self._nonzero = [(j, slots[node]) for j, node in enumerate(outputs) if node is not ZERO]

    def _values(self, inputs: Sequence[Any]) -> list[Any]:
        values = [*inputs, *self._constants]
        with np.errstate(all="ignore"):
            for op, slots in self._operations:
                values.append(ROW_WISE[op](*map(values.__getitem__, slots)))
        return values

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        """Each output is an array or, where it does not depend on one, a scalar."""
        return list(map(self._values(inputs).__getitem__, self._outputs))

    def stacked(self, inputs: Sequence[Any], length: int) -> Array:
        """A row for each output."""
        values, rows = self._values(inputs), np.zeros((len(self._outputs), length))
        for index, slot in self._nonzero:
            rows[index] = values[slot]
        return rows
