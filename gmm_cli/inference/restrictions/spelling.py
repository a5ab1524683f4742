"""Parameter names that look like expressions, and chains of equalities."""

import re
from collections.abc import Collection

from gmm_cli.core.errors import Key, SpecError
from gmm_cli.expr.parser import parse_item
from gmm_cli.expr.tree import walk

_PLAIN = re.compile(r"[^\W\d][\w.]*(\[[^\]\[]+\])?")
_PIECE = re.compile(r",1\)|[\w.]+|\S")
_LOOSE = {",1)": r"(?:,\s*1\s*)?\)", "^": r"(?:\^|\*\*)"}
_QUOTED = "`[^`]*`"
_SEPARATOR = re.compile(rf"{_QUOTED}|\[[^\]]*\]|[<>!]=|==?|[()]")


def with_backticks(source: str, names: Collection[str], key: Key) -> str:
    """Quote names such as lag(n,1), refusing any that arithmetic on parameters could also mean."""
    odd = [name for name in names if not _PLAIN.fullmatch(name) and "`" not in name]
    for name in sorted(odd, key=len, reverse=True):
        pieces = _PIECE.findall(name)
        if name[0].isdigit() and len(pieces) == 1:
            continue
        if not all(piece in source for piece in pieces if piece not in _LOOSE):
            continue
        loose = r"\s*".join(_LOOSE.get(piece, re.escape(piece)) for piece in pieces)
        # Splitting keeps the quoted parts at the odd places.
        parts = re.split(f"({_QUOTED})", source)
        pattern = re.compile(rf"(?<![\w.]){loose}(?![\w.\[])")
        if any(map(pattern.search, parts[::2])) and _is_arithmetic(name, names):
            raise SpecError(
                f"In '{source}': {name} is a parameter, and also arithmetic on parameters.",
                f"Write `{name}` for the first, or put each parameter in its own backticks.",
                key,
            )
        parts[::2] = [f"`{name}`".join(pattern.split(part)) for part in parts[::2]]
        parts[1::2] = [f"`{name}`" if re.fullmatch(f"`{loose}`", p) else p for p in parts[1::2]]
        source = "".join(parts)
    return source


def _is_arithmetic(name: str, names: Collection[str]) -> bool:
    try:
        nodes = walk([parse_item(name).node])
    except SpecError:
        return False
    return all(
        node.value in names if node.op == "name" else node.op not in ("lag", "text", "missing")
        for node in nodes
    )


def sides(source: str) -> list[str]:
    """The expressions between the equals signs of `a = b = 0`."""
    found, start, depth = [], 0, 0
    for match in _SEPARATOR.finditer(source):
        depth += (match[0] == "(") - (match[0] == ")")
        if depth == 0 and match[0] in ("=", "=="):
            found.append(source[start : match.start()].strip())
            start = match.end()
    return [*found, source[start:].strip()]
