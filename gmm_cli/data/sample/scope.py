"""What the names in a spec's expressions refer to. Faults are collected, to be told at once."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from gmm_cli.core.errors import Fault, Key, SpecError, suggest
from gmm_cli.core.limits import MAX_DEPTH, MAX_MOMENTS, MAX_OPERATIONS
from gmm_cli.core.notes import Notes
from gmm_cli.expr.terms import Term, parse_term, parse_terms
from gmm_cli.expr.text import check_text
from gmm_cli.expr.tree import ONE, Node, name, names_in, substitute, walk

_NOTHING: Mapping[str, Node] = {}


class Scope:
    """Turns text into terms whose names are all columns of the file, or `local` ones."""

    def __init__(self, columns: Sequence[str], file: str, notes: Notes) -> None:
        self._columns, self._file, self._notes = dict.fromkeys(columns), file, notes
        self._derived: dict[str, Node] = {}
        self.faults: list[Fault] = []

    def has(self, column: str) -> bool:
        return column in self._derived or column in self._columns

    def derive(self, column: str, source: str) -> None:
        if column in self._columns:
            self._notes.remark(f"data.derive replaces the column {column}.")
        self._derived[column] = self.label(source, ("data", "derive", column)).node

    def term(self, source: str, key: Key, local: Mapping[str, Node] = _NOTHING) -> Term:
        """One numeric column. `local` names, such as parameters, hide those of the data."""
        return self._single(source, key, local, may_be_text=False)

    def label(self, source: str, key: Key) -> Term:
        """One column of categories, such as a cluster."""
        return replace(self._single(source, key, _NOTHING, may_be_text=True), is_factor=True)

    def terms(self, sources: Sequence[str], key: Key) -> list[Term]:
        terms: list[Term] = []
        for index, source in enumerate(sources):
            with self.collecting():
                for term in parse_terms(self._quoted(source), (*key, index)):
                    terms.append(self._resolve(term, _NOTHING, term.is_factor))
            if len(terms) > MAX_MOMENTS:
                raise SpecError(f"The list has over {MAX_MOMENTS} terms.", "Shorten it.", key)
        return terms

    def column(self, column: str, key: Key) -> str:
        """The file's own name for a column that must not be derived."""
        found = self.label(column, key).node
        if found.op != "name" and found is not ONE:
            self.faults.append(
                Fault(
                    f"'{column}' is not a column of {self._file}.",
                    "Rows are sorted before any column is derived, so name one from the file.",
                    key,
                )
            )
        return str(found.value)

    def raise_faults(self) -> None:
        if self.faults:
            raise SpecError.of(list(dict.fromkeys(self.faults)))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        try:
            yield
        except SpecError as error:
            self.faults.extend(error.faults)

    def _quoted(self, source: str) -> str:
        """A whole item that is a column's name needs no backticks."""
        return f"`{source}`" if self.has(source) and "`" not in source else source

    def _single(self, source: str, key: Key, local: Mapping[str, Node], may_be_text: bool) -> Term:
        with self.collecting():
            return self._resolve(parse_term(self._quoted(source), key), local, may_be_text)
        return Term(source, ONE, key)

    def _resolve(self, term: Term, local: Mapping[str, Node], may_be_text: bool) -> Term:
        meanings = {
            name(word): local[word] if word in local else self._meaning(word, term.key, local)
            for word in names_in(term.node)
        }
        node = substitute(term.node, meanings)
        if node.args and (node.depth > MAX_DEPTH or len(walk([node])) > MAX_OPERATIONS):
            raise SpecError(
                f"Written out, the expression is more than {MAX_DEPTH} operations deep or "
                f"{MAX_OPERATIONS} long.",
                "Simplify it, or compute part of it in the data file.",
                term.key,
            )
        if node.op != "name":
            check_text(node, term.key, may_be_text)
        return replace(term, node=node)

    def _meaning(self, word: str, key: Key, local: Collection[str]) -> Node:
        if word in self._derived:
            return self._derived[word]
        if word in self._columns:
            return name(word)
        alike = [column for column in self._columns if column.casefold() == word.casefold()]
        if len(alike) == 1 and word.casefold() not in map(str.casefold, [*local, *self._derived]):
            self._notes.remark(f"{word} is the column {alike[0]}.")
            return name(alike[0])
        kind = "a parameter or a column" if local else "a column"
        fix = suggest(word, [*local, *self._derived, *self._columns])
        self.faults.append(Fault(f"'{word}' is not {kind} of {self._file}.", fix, key))
        return ONE
