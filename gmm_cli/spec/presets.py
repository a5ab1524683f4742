"""`match`: the conventions that reproduce another tool's default output."""

from gmm_cli.core.errors import Fault
from gmm_cli.spec.loading.tree import Node


def matched(root: Node) -> tuple[Node, list[str], list[Fault]]:
    return root, [], []
