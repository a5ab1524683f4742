"""Equations written as expressions in the parameters and the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.expr.derivatives import differentiate
from gmm_cli.expr.program import Program
from gmm_cli.expr.tree import Node, walk
from gmm_cli.models.equations import Equations
from gmm_cli.models.instrument_sets import InstrumentLayout
from gmm_cli.models.instruments import Block, Instruments


class ExpressionEquations(Equations):
    """`data_rows` says which row of a chunk holds each parameter-free part of the expressions.

    Without a `layout` there is one residual, and its instruments are minus its gradient.
    """

    def __init__(
        self,
        residuals: Sequence[Node],
        parameters: Sequence[Node],
        data_rows: Mapping[Node, int],
        layout: InstrumentLayout | None,
        loss: Node | None = None,
    ) -> None:
        inputs = [*parameters, *data_rows]
        slopes = [slope for p in parameters for slope in differentiate(residuals, p)]
        self._rows, self._layout, self._count = list(data_rows.values()), layout, len(residuals)
        self._residuals = Program(residuals, inputs)
        self._linearised = Program([*residuals, *slopes], inputs)
        self._loss = Program([loss] if loss else [], inputs)
        self.is_linear = layout is not None and _is_linear(residuals, slopes, parameters)

    def _run(self, program: Program, data: Array, theta: Array) -> Array:
        inputs: list[Any] = [*theta, *(data[row] for row in self._rows)]
        outputs = program(inputs)
        stacked = np.empty((len(outputs), data.shape[1]))
        for index, output in enumerate(outputs):
            stacked[index] = output
        return stacked

    def residuals(self, data: Array, theta: Array) -> Array:
        return self._run(self._residuals, data, theta)

    def linearise(self, data: Array, theta: Array) -> tuple[Array, Array]:
        stacked = self._run(self._linearised, data, theta).reshape(-1, self._count, data.shape[1])
        return stacked[0], stacked[1:]

    def instruments(self, data: Array, theta: Array) -> Instruments:
        if self._layout is not None:
            return self._layout(data)
        gradient = -self.linearise(data, theta)[1][:, 0]
        return Instruments([Block(0, gradient, slice(0, len(gradient)))], len(gradient))

    def loss(self, data: Array, theta: Array) -> Array:
        return self._run(self._loss, data, theta)[0]


def _is_linear(
    residuals: Sequence[Node], slopes: Sequence[Node], parameters: Sequence[Node]
) -> bool:
    return not set(parameters) & set(walk(slopes)) and not has_steps(residuals, parameters)


def has_steps(roots: Sequence[Node], parameters: Sequence[Node]) -> bool:
    """Whether a parameter enters a condition, where derivatives do not see it."""
    moving = set(parameters)
    for node in walk(roots):
        if any(arg in moving for arg in node.args):
            moving.add(node)
            is_condition = node.op in ("==", "!=", "<", "<=", ">", ">=", "and", "or", "not")
            if is_condition or (node.op == "where" and node.args[0] in moving):
                return True
    return False
