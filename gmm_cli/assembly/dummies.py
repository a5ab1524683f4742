"""A sample's chunks, with its dummies held sparse where they are many."""

from collections.abc import Iterator, Sequence

import numpy as np

from gmm_cli.core.parts import Parts
from gmm_cli.core.sparse import SparseRows, sparse_matrix
from gmm_cli.data.sample.chunk import Chunk, chunk_slices
from gmm_cli.data.sample.sample import Sample, require_columns
from gmm_cli.data.sample.screen import ScreenedRows
from gmm_cli.expr.terms import Dummy, Term
from gmm_cli.expr.tree import Node

# Below these, dense products are quicker than sparse ones, or than importing SciPy.
_LEAST_DUMMIES, _LEAST_MULTIPLICATIONS = 24, 2**29


def lean_chunks(sample: Sample, terms: Sequence[Term]) -> Parts[Chunk]:
    """As `Sample.chunks`. A dummy times a number stays dense, as it may be nearly collinear."""
    dummies = [d for term in terms if (d := _plain_dummy(term))]
    if len(dummies) < _LEAST_DUMMIES or len(dummies) ** 2 * sample.n_rows < _LEAST_MULTIPLICATIONS:
        return sample.chunks(terms)
    is_dummy = np.array([_plain_dummy(term) is not None for term in terms])
    numbers = [term for term, is_one in zip(terms, is_dummy, strict=True) if not is_one]
    by_factor: dict[Node, list[int]] = {}
    for place, dummy in enumerate(dummies):
        by_factor.setdefault(dummy.factor, []).append(place)
    if sample.selections.in_memory:
        require_columns(2 * (len(numbers) + len(by_factor)), sample.n_rows)
    labeller = sample.labeller()

    def cut(selection: ScreenedRows) -> Iterator[Chunk]:
        used = np.flatnonzero(selection.used)
        labels = labeller(selection, used)
        values = np.empty((len(numbers), len(used)))
        for row, term in zip(values, numbers, strict=True):
            row[:] = selection.values(term, used)
        ones = np.array(
            [
                np.append(places, -1)[selection.dummy_index([dummies[j] for j in places])[used]]
                for places in by_factor.values()
            ]
        )
        for piece in chunk_slices(len(used), len(is_dummy), is_sparse=True):
            own = ones[:, piece]
            factors, units = np.nonzero(own >= 0)
            shape = len(dummies), own.shape[1]
            matrix = sparse_matrix(np.ones(len(units)), own[factors, units], units, shape)
            yield Chunk(SparseRows(values[:, piece], matrix, is_dummy), labels.take(piece))

    return sample.selections.flat_map(cut)


def _plain_dummy(term: Term) -> Dummy | None:
    dummy = term.dummy
    return dummy if dummy is not None and dummy.times is None else None
