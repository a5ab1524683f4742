"""Series that are defined by expressions in each other, and in their own past."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.expr.program import Program
from gmm_cli.expr.tree import Node, holding, lag, substitute, walk


def lags_inside(root: Node, series: Collection[Node], constants: Collection[Node] = ()) -> Node:
    """Move lags onto the `series`, and onto the largest parts without a series or a constant."""
    special = {*series, *constants}
    inner = holding([root], special)
    new: dict[Node, Node] = {}
    for node in walk([root]):
        if not any(arg in inner for arg in node.args):
            new[node] = node
            continue
        args = tuple(new[arg] for arg in node.args)
        if node.op == "lag":
            new[node] = _shifted(args[0], node.value, special, constants)
        else:
            new[node] = Node(node.op, args, node.value)
    return new[root]


def _shifted(root: Node, periods: int, special: set[Node], constants: Collection[Node]) -> Node:
    inner = holding([root], special)
    moved = {}
    for node in walk([root], lambda node: node in inner and node.op != "lag"):
        if node.op == "lag":
            moved[node] = lag(node.args[0], node.value + periods)
        elif node.op != "number" and node not in constants and not (node.args and node in inner):
            moved[node] = lag(node, periods)
    return substitute(root, moved)


class _Whole:
    """Expressions whose series are all known, computed for every period at once."""

    def __init__(self, outputs: Sequence[Node], known: Collection[Node]) -> None:
        nodes = walk(outputs, lambda node: node not in known and node.op != "lag")
        self._leaves = [node for node in nodes if node in known or node.op == "lag"]
        self._program = Program(outputs, self._leaves)

    def __call__(self, known: Mapping[Node, Any], initial: Mapping[Node, float]) -> list[Any]:
        def value(leaf: Node) -> Any:
            if leaf in known:
                return known[leaf]
            series = np.atleast_1d(known[leaf.args[0]])
            if len(series) == 1:
                return series
            lagged = series[np.maximum(np.arange(len(series)) - leaf.value, 0)]
            if leaf.args[0] in initial:
                lagged[: leaf.value] = initial[leaf.args[0]]
            return lagged

        return self._program([value(leaf) for leaf in self._leaves])


class _Loop:
    """Series that depend on their own past. All that does not is computed before the loop."""

    def __init__(self, definitions: Mapping[Node, Node], known: Collection[Node]) -> None:
        self._series = list(definitions)
        written: dict[Node, Node] = {}
        for series, node in definitions.items():
            past = {n: n for n in walk([node]) if n.op == "lag"}
            written[series] = substitute(node, written | past)
        inner = holding(written.values(), definitions)
        nodes = walk(written.values(), lambda node: node in inner and node.op != "lag")
        outer = [node for node in nodes if node not in inner and node.op != "number"]
        lags = [node for node in nodes if node in inner and node.op == "lag"]
        self._before = _Whole(outer, known)
        self._lags = [(self._series.index(node.args[0]), node.value) for node in lags]
        self._step = Program(list(written.values()), [*outer, *lags])

    def __call__(
        self, known: Mapping[Node, Any], initial: Mapping[Node, float], periods: int
    ) -> list[Array]:
        given = self._before(known, initial)
        axes = (1,) * max(map(np.ndim, known.values()), default=0)
        shape = np.broadcast_shapes(axes, *map(np.shape, given))[1:]
        given = [np.broadcast_to(value, (periods, *np.shape(value)[1:])) for value in given]
        start = max(back for _, back in self._lags)
        paths = [np.full((start + periods, *shape), initial.get(s, 0.0)) for s in self._series]
        # These are views, so each period sees what the earlier ones wrote.
        given += [paths[index][start - back :] for index, back in self._lags]
        for period in range(periods):
            for path, value in zip(paths, self._step([g[period] for g in given]), strict=True):
                path[start + period] = value
        return [path[start:] for path in paths]


class Recursion:
    """Computes `outputs` from `inputs` and from `definitions`, which map a leaf to its expression.

    A definition may use earlier ones, and lags of any. Every lag is positive and applies directly
    to an input or a defined series: see `lags_inside`. Time runs along the first axis, and the
    arrays among the inputs all have the same number of axes. Before the first period, a defined
    series has its `initial` value (default zero) and an input has its first value.
    """

    def __init__(
        self,
        definitions: Mapping[Node, Node],
        outputs: Sequence[Node],
        inputs: Sequence[Node],
        initial: Mapping[Node, float] | None = None,
    ) -> None:
        self._inputs = list(inputs)
        self._initial = dict.fromkeys(definitions, 0.0) | dict(initial or {})
        self._groups: list[tuple[list[Node], _Whole | _Loop]] = []
        known, needs = set(inputs), _needs(definitions)
        # What a series needs includes all that those need, so this order puts them first.
        for series in sorted(definitions, key=lambda series: len(needs[series] | {series})):
            if series in known:
                continue
            group = {s: n for s, n in definitions.items() if s in needs[series] and s not in known}
            if group:
                self._groups.append((list(group), _Loop(group, known)))
            else:
                self._groups.append(([series], _Whole([definitions[series]], known)))
            known.update(self._groups[-1][0])
        self._outputs = _Whole(outputs, known)

    def __call__(self, inputs: Sequence[Any], periods: int = 1) -> list[Any]:
        known = dict(zip(self._inputs, inputs, strict=True))
        for series, compute in self._groups:
            if isinstance(compute, _Loop):
                values = compute(known, self._initial, periods)
            else:
                values = compute(known, self._initial)
            known.update(zip(series, values, strict=True))
        return self._outputs(known, self._initial)


def _needs(definitions: Mapping[Node, Node]) -> dict[Node, set[Node]]:
    """The defined series that each one depends on, directly or not."""
    needs = {series: set(walk([node])) & set(definitions) for series, node in definitions.items()}
    for middle in definitions:
        for needed in needs.values():
            if middle in needed:
                needed |= needs[middle]
    return needs
