"""Make every path in a spec relative to one folder, wherever it was typed."""

import os
import re
from pathlib import Path

from gmm_cli.spec.loading.tree import Node

_PYTHON = ("model", "python")
_PATH_KEYS = (("data",), ("data", "path"), ("weighting", "initial", "file"), ("output", "dir"))
_URL = re.compile(r"[A-Za-z][\w+.-]+://")


def rebased(root: Node, folder: Path) -> Node:
    for key in (*_PATH_KEYS, _PYTHON):
        node = root.at(key)
        if node is None or not isinstance(node.value, str):
            continue
        path, colon, function = (
            node.value.rpartition(":") if key == _PYTHON else (node.value, "", "")
        )
        if "\0" in path:
            raise node.place.error(key, "The path holds a null character.")
        if path and not _URL.match(path):
            moved = relative_path(path, node.place.folder, folder) + colon + function
            root = root.replaced(key, Node(moved, node.place))
    return root


def relative_path(text: str, origin: Path, folder: Path) -> str:
    """`text`, which is relative to `origin`, as seen from `folder`."""
    if "\\" in text and not os.path.lexists(origin / text):
        text = text.replace("\\", "/")  # Typed on Windows.
    path = Path(os.path.expanduser(text))  # noqa: PTH111 (Path.expanduser raises for ~nobody)
    if origin == folder and not path.is_absolute():
        return text
    target = (origin / path).absolute()
    if target.is_relative_to(folder.absolute()) and ".." not in target.parts:
        return target.relative_to(folder.absolute()).as_posix()
    # '..' leaves the folder that a link points to, so the links on the way are resolved.
    target = Path(os.path.realpath(target.parent), target.name)
    try:
        return Path(os.path.relpath(target, os.path.realpath(folder))).as_posix()
    except ValueError:  # On another Windows drive there is no relative path.
        return target.as_posix()
