"""Laying terms out as the rows of a chunk, and checking them as instruments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import DataError, Key, SpecError, listed
from gmm_cli.core.limits import MAX_MOMENTS
from gmm_cli.core.linalg import nonzero
from gmm_cli.core.notes import Notes
from gmm_cli.core.parts import Parts
from gmm_cli.data.sample.chunk import Chunk
from gmm_cli.expr.terms import Term
from gmm_cli.models.instrument_sets import InstrumentSet, instrument_set, triangular_factor


class Design:
    """Gives each distinct term a row, in the order in which they come."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms: list[Term] = []
        self._rows: dict[object, int] = {}
        for term in terms:
            if self._rows.setdefault(term.identity, len(self.terms)) == len(self.terms):
                self.terms.append(term)

    def row(self, term: Term) -> int:
        return self._rows[term.identity]

    def rows(self, terms: Sequence[Term]) -> list[int]:
        return [self.row(term) for term in terms]


@dataclass(frozen=True)
class Screened:
    """Instruments less the redundant ones, each of which comes with the reason."""

    instruments: InstrumentSet
    kept: list[Term]
    redundant: list[tuple[Term, str]]

    def warn(self, notes: Notes, equation: str = "") -> None:
        for term, reason in self.redundant:
            where = f" of {equation}" if equation else ""
            message = f"The instrument {term.name}{where} {reason}, so it is dropped."
            notes.warn("redundant_instrument", message)


def check_size(count: int, key: Key) -> None:
    if count > MAX_MOMENTS:
        raise SpecError(
            f"{count:,} moments are over the limit of {MAX_MOMENTS:,}.", "Use fewer.", key
        )


def screen(chunks: Parts[Chunk], design: Design, terms: Sequence[Term], n: int) -> Screened:
    """Find which of the instruments `terms` add nothing to those before them."""
    check_size(len(terms), ("model",))
    rows = design.rows(terms)
    with np.errstate(all="ignore"):
        factor = triangular_factor(chunks, rows, n)
        lengths = np.linalg.norm(factor, axis=0)
    for term, length in zip(terms, lengths, strict=True):
        if not length < 1e100 or 0 < length < 1e-100:
            cause = f"The values of {term.name} are too extreme to be multiplied safely."
            raise DataError(cause, "Rescale it.", term.key)
    instruments = instrument_set(factor, rows)
    kept = [rows.index(row) for row in instruments.rows]
    redundant = [
        (terms[j], _dependence(factor / nonzero(lengths), j, kept, terms))
        for j in sorted(set(range(len(terms))) - set(kept))
    ]
    return Screened(instruments, [terms[j] for j in kept], redundant)


def _dependence(factor: Array, column: int, kept: Sequence[int], terms: Sequence[Term]) -> str:
    if not factor[:, column].any():
        return "is zero in every row"
    shares = np.linalg.lstsq(factor[:, kept], factor[:, column])[0]
    names = [terms[j].name for j, share in zip(kept, shares, strict=True) if abs(share) > 1e-7]
    if names == [terms[column].name]:
        return "is listed twice"
    return f"is a {'multiple' if len(names) == 1 else 'combination'} of {listed(names)}"
