"""Items of a list that stand for several terms: ranges and wildcards of columns, and products."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations, product
from math import prod

from gmm_cli.core.errors import Key, SpecError, suggest
from gmm_cli.core.limits import MAX_MOMENTS
from gmm_cli.expr.terms import Term, parse_terms
from gmm_cli.expr.tokens import split_at
from gmm_cli.expr.tree import call

_PLAIN = r"""`[^`]+`|[^`()'"]+?"""
_RANGE = re.compile(rf"({_PLAIN})\s*\.\.\s*({_PLAIN})")
_WILDCARD = re.compile(r"(`[^`]+`|[^`*()]*[^`*()\s])\*")


def columns_in(source: str, names: Sequence[str], key: Key = ()) -> list[str] | None:
    """The `names` that a range or a wildcard stands for, and None for any other item."""
    if source in names:
        return None
    if found := _WILDCARD.fullmatch(source.strip()):
        stem = found[1].strip("`")
        hits = [word for word in names if word.startswith(stem)]
        hits = hits or [word for word in names if word.casefold().startswith(stem.casefold())]
        if not hits:
            raise SpecError(f"No column starts with '{stem}'.", suggest(stem, names), key)
        return hits
    if not (found := _RANGE.fullmatch(source.strip())) or source.strip("`") in names:
        return None
    first, last = (_position(end.strip("`"), source, names, key) for end in found.groups())
    if first > last:
        cause = f"In '{source}': {names[last]} comes before {names[first]} in the data."
        raise SpecError(cause, f"Write {found[2]}..{found[1]}.", key)
    return list(names[first : last + 1])


def _position(word: str, source: str, names: Sequence[str], key: Key) -> int:
    alike = [word] if word in names else [n for n in names if n.casefold() == word.casefold()]
    if len(alike) != 1:
        raise SpecError(f"In '{source}': '{word}' is not a column.", suggest(word, names), key)
    return names.index(alike[0])


def products(source: str, read: Callable[[str], list[Term]], key: Key) -> list[Term]:
    """The terms of a#b and a##b, lowest order first. `read` gives the terms of one piece."""
    crossed = []
    for side in split_at(source, "##"):
        pieces = split_at(side, "#")
        if not all(pieces):
            raise SpecError(f"In '{source}': # needs a term on each side.", "Write a#b.", key)
        crossed.append([read(piece) for piece in pieces])
    if prod(1 + prod(map(len, side)) for side in crossed) - 1 > MAX_MOMENTS:
        raise SpecError(f"'{source}' has over {MAX_MOMENTS} terms.", "Shorten it.", key)
    return [
        replace(_product(parts, key), is_implied=len(crossed) > 1)
        for order in range(1, len(crossed) + 1)
        for sides in combinations(crossed, order)
        for parts in product(*(piece for side in sides for piece in side))
    ]


def _product(terms: Sequence[Term], key: Key) -> Term:
    parts: list[Term] = []
    for term in terms:
        if not (term.is_factor and term.identity in (part.identity for part in parts)):
            parts.append(term)
    if len(parts) == 1:
        return parts[0]
    label = "#".join(part.name for part in parts)
    if not any(part.is_factor for part in parts):
        return Term(label, reduce(lambda a, b: call("*", a, b), (p.node for p in parts)), key)
    nodes = (call("factor", part.node) if part.is_factor else part.node for part in parts)
    return Term(label, call("product", *nodes), key, is_factor=True, parts=tuple(parts))


def without_repeats(listed: Sequence[Term]) -> list[Term]:
    """What ## implies stands once, as in R and Stata. Other repeats are left to be refused."""

    def sameness(term: Term) -> Hashable:
        nodes = term.node.args if term.node.op in ("product", "*") else (term.node,)
        return term.is_factor, frozenset(Counter(nodes).items())

    implied = {sameness(term) for term in listed if term.is_implied}
    terms: dict[Hashable, Term] = {}
    for index, term in enumerate(listed):
        place = sameness(term) if implied and sameness(term) in implied else index
        if place not in terms or (term.base and not terms[place].base):
            terms[place] = term
    return list(terms.values())


def names_of(source: str, names: Sequence[str]) -> list[str]:
    """Those `names` of parameters or instruments that an item of a list stands for."""

    def read(piece: str) -> list[Term]:
        columns = columns_in(piece, names)
        return parse_terms(piece) if columns is None else [Term(c, call(c)) for c in columns]

    def pattern(term: Term) -> str:
        parts = term.parts or [term]
        return "#".join(re.escape(part.name) + r"\[[^#]*\]" * part.is_factor for part in parts)

    try:
        wanted = re.compile("|".join(pattern(term) for term in products(source, read, ())))
    except SpecError:
        return []
    return [word for word in names if wanted.fullmatch(word)]
