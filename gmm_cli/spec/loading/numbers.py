"""Numbers that are typed as arithmetic, such as `4 + 1`, or as a range, such as `0..12`."""

import re
from decimal import Decimal
from typing import Any

from gmm_cli.core.errors import Key
from gmm_cli.core.scalars import scalar_value
from gmm_cli.spec.loading import shapes
from gmm_cli.spec.loading.limits import MAX_MODELS
from gmm_cli.spec.loading.tree import Node

_ARITHMETIC = re.compile(r"[-+(\s]*[\d.][\d.eE\s()]*[-+*/^)][-+*/^()\d.eE\s]*")
_RANGE = re.compile(r"(.+?)\.\.(.+?)(?:\sby\s(.+))?")
_LONGEST = 200
_UNDEFINED = re.compile(r"\$\{?[^\W\d]\w*\}?")


def computed(node: Node) -> Node:
    """The node's value as a number, if it is arithmetic on numbers."""
    text = node.value
    if not isinstance(text, str) or len(text) > _LONGEST or not _ARITHMETIC.fullmatch(text):
        return node
    from gmm_cli.expr.parser import constant_value

    value = constant_value(text)
    if value is None:
        return node
    return Node(int(value) if value.is_integer() else value, node.place)


def with_arithmetic(node: Node, annotation: Any, key: Key = ()) -> Node:
    """The tree with arithmetic worked out wherever the schema wants a number."""
    if isinstance(node.value, str):
        return _as_number(node, annotation, key)
    if not isinstance(node.value, dict | list) or annotation is None:
        return node
    own = {part: child.value for part, child in node.children()}
    children = {
        part: with_arithmetic(child, shapes.inner(annotation, own, part), (*key, part))
        for part, child in node.children()
    }
    return Node(children if isinstance(node.value, dict) else [*children.values()], node.place)


def _as_number(node: Node, annotation: Any, key: Key) -> Node:
    if not ("$" in node.value or _ARITHMETIC.match(node.value)) or not _wants_number(annotation):
        return node
    if unknown := _UNDEFINED.search(node.value):
        raise node.place.error(key, f"'{unknown[0]}' is not defined.", "Add it to 'vars'.")
    return computed(node)


def _wants_number(annotation: Any) -> bool:
    """Also where one number stands for a list, or for a section such as a parameter's."""
    allowed = shapes.alternatives(annotation)
    if str in allowed:
        return False
    if int in allowed or float in allowed:
        return True
    if (item := shapes.inner(annotation, None, 0)) is not None:
        return _wants_number(item)
    section = shapes.section_for(annotation, 1)
    main_keys = (section and shapes.spelled_out(section, 1)) or {}
    return any(_wants_number(shapes.inner(annotation, 1, name)) for name in main_keys)


def range_values(node: Node, key: Key) -> list[Node] | None:
    """The numbers of `0..12` or `1960..2000 by 5`, or None if the node is no range."""
    found = isinstance(node.value, str) and _RANGE.fullmatch(node.value[:_LONGEST])
    if not found:
        return None
    first, last, step = (_decimal(node, part or "1", key) for part in found.groups())
    if step == 0 or (last - first) * step < 0:
        cause = f"Steps of {step} do not lead from {first} to {last}."
        raise node.place.error(key, cause, "Write, for example, 0..12, or 12..0 by -1.")
    if (last - first) / step >= MAX_MODELS:
        raise node.place.error(key, f"A sweep is limited to {MAX_MODELS:,} models.")
    # Decimals, so that steps of 0.1 land on 0.3.
    values = (first + step * count for count in range(int((last - first) / step) + 1))
    return [Node(int(v) if v == int(v) else float(v), node.place) for v in values]


def _decimal(node: Node, text: str, key: Key) -> Decimal:
    value = _as_number(Node(text.strip(), node.place), float, key).value
    value = scalar_value(value) if isinstance(value, str) else value
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e15:
        cause = f"In the range, '{text.strip()}' is not a number."
        raise node.place.error(key, cause, "Write 0..12 or 1960..2000 by 5, or list the values.")
    return Decimal(str(value))
