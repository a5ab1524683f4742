"""Exact and approximate inverses of a sparse, positive definite matrix."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.csgraph import minimum_spanning_tree, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.core.sparse import Sparse

# A level is a hub, as a year is, if its links outnumber this multiple of √levels.
_HUB_LINKS = 10


class Ordered:
    """A matrix, and an order in which its factor has at most `entries` and takes at most `cost`.

    Linked levels come close together (Cuthill and McKee 1969), and hubs last.
    """

    def __init__(self, matrix: Sparse, ridge: Array) -> None:
        self.matrix = (matrix + diags_array(ridge)).tocsr()
        is_hub = np.diff(self.matrix.indptr) > _HUB_LINKS * np.sqrt(len(ridge))
        others, hubs = np.flatnonzero(~is_hub), np.flatnonzero(is_hub)
        widths: Ints = np.zeros(0, int)
        if len(others):
            rest = self.matrix[others][:, others]
            order = reverse_cuthill_mckee(rest, symmetric_mode=True)
            places = np.argsort(order)
            widths = places - np.minimum.reduceat(places[rest.indices], rest.indptr[:-1])
            others = others[order]
        heights = np.append(widths + len(hubs), np.arange(len(hubs))).astype(float)
        self.entries, self.cost = float(heights.sum()), float(heights @ heights)
        self._order = np.concatenate([others, hubs])

    def inverse(self) -> Callable[[Array], Array]:
        return _inverse(self.matrix, self._order)


def tree_inverse(matrix: Sparse) -> Callable[[Array], Array]:
    """The inverse of the diagonal and the strongest links that close no loop (Vaidya 1991).

    A tree's factor has no fill, and it is exact on the chains that slow conjugate gradients.
    """
    diagonal = matrix.diagonal()
    scale = diags_array(1 / np.sqrt(diagonal))
    strengths = abs(scale @ (matrix - diags_array(diagonal)) @ scale)
    is_kept = minimum_spanning_tree(-strengths) != 0
    links = matrix * (is_kept + is_kept.T)
    # With three effects or slopes, the links can outweigh the diagonal.
    dominant = np.maximum(diagonal, abs(links).sum(axis=1) * (1 + 1e-12))
    tree = (links + diags_array(dominant)).tocsr()
    return _inverse(tree, reverse_cuthill_mckee(tree, symmetric_mode=True))


def _inverse(matrix: Sparse, order: Ints) -> Callable[[Array], Array]:
    factor = splu(
        matrix[order][:, order].tocsc(),
        permc_spec="NATURAL",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    back = np.argsort(order)
    return lambda sums: factor.solve(sums.take(order, axis=0)).take(back, axis=0)
