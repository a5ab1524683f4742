"""Where an expression works on text, and whether it may."""

from collections.abc import Iterable

from gmm_cli.core.errors import Key, SpecError
from gmm_cli.expr.functions import COMPARISONS
from gmm_cli.expr.tree import Node, show, walk


def _carries_text(node: Node) -> bool:
    return node.op in ("lag", "where")


def _values(node: Node) -> list[Node]:
    """The nodes whose value `node` passes on unchanged."""
    found, pending = {node: None}, [node]
    while pending:
        if _carries_text(current := pending.pop()):
            passed = current.args[1:] if current.op == "where" else current.args
            pending.extend(arg for arg in passed if arg not in found)
            found.update(dict.fromkeys(passed))
    return [value for value in found if not _carries_text(value)]


def is_text(node: Node) -> bool:
    if not _carries_text(node):
        return node.op == "text"
    return any(value.op == "text" for value in _values(node))


def label_columns(numbers: Iterable[Node], categories: Iterable[Node]) -> set[str]:
    """The columns that serve as categories, or are compared with text."""
    categories = list(categories)
    labels = [node for node in categories if node.op != "where" or is_text(node)]
    for node in walk([*numbers, *categories]):
        if node.op == "missing" or (node.op in COMPARISONS and any(map(is_text, node.args))):
            labels.extend(node.args)
    return {value.value for node in labels for value in _values(node) if value.op == "name"}


def check_text(root: Node, key: Key, may_be_text: bool) -> None:
    """Text can be compared with a column or with text, chosen by `where`, lagged, or grouped by."""
    nodes = walk([root])
    if not any(node.op == "text" for node in nodes):
        return
    misused = [root] if is_text(root) and not may_be_text else []
    for node in nodes:
        if node.op in COMPARISONS or _carries_text(node):
            sides = node.args if node.op in COMPARISONS else [node]
            kinds = {value.op for side in sides for value in _values(side)}
            is_mixed = "text" in kinds and not kinds <= {"text", "name"}
            if is_mixed or (node.op == "where" and is_text(node.args[0])):
                misused.append(node)
        elif node.op != "missing" and any(map(is_text, node.args)):
            misused.append(node)
    if misused:
        raise SpecError(
            f"'{show(misused[0])}' uses quoted text as a number.",
            "Compare text with a column, as in region == 'west'. Column names go in backticks.",
            key,
        )
