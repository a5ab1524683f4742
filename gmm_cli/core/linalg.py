"""Small dense linear algebra that does not depend on the units of rows or columns."""

from collections.abc import Sequence

import numpy as np

from gmm_cli.core.arrays import Array

# A matrix with a unit diagonal counts as singular when an eigenvalue is below this.
SINGULAR = 1e-13
# A column counts as dependent when less than this share of its length is its own.
DEPENDENT = 1e-10


def nonzero(scale: Array) -> Array:
    """A scale that is safe to divide by."""
    return np.where(scale > 0, scale, 1.0)


def correlation(matrix: Array) -> tuple[Array, Array]:
    """A covariance matrix scaled to a unit diagonal, and the standard deviations."""
    scale = nonzero(np.sqrt(np.abs(matrix.diagonal())))
    return matrix / scale / scale[:, None], scale


def inverse_root(matrix: Array, singular: float = SINGULAR) -> Array | None:
    """M with M'M the inverse of `matrix`; None unless positive definite."""
    scaled, scale = correlation(matrix)
    try:
        root = _lower_inverse(np.linalg.cholesky(scaled))
    except np.linalg.LinAlgError:
        return None
    # The squared norm is the trace of the inverse, close to one over the least eigenvalue.
    return root / scale if np.vdot(root, root) * singular < 1 else None


def _lower_inverse(lower: Array) -> Array:
    """By halves, since numpy's inverse does not know that a matrix is triangular."""
    if len(lower) <= 128:
        return np.linalg.inv(lower)
    half, inverse = len(lower) // 2, np.zeros(lower.shape)
    first = inverse[:half, :half] = _lower_inverse(lower[:half, :half])
    second = inverse[half:, half:] = _lower_inverse(lower[half:, half:])
    inverse[half:, :half] = -second @ lower[half:, :half] @ first
    return inverse


def pseudo_inverse_root(matrix: Array, cutoff: float = 1e-11) -> Array:
    """M with M'M a generalised inverse of `matrix`, and as many rows as its rank."""
    scaled, scale = correlation(matrix)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > cutoff * max(values[-1], 0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale


def triangle(matrix: Array) -> Array:
    """The R of a QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def joined_triangle(upper: Array, lower: Array) -> Array:
    """The R of two sets of rows together, from the R of each."""
    return triangle(np.vstack([upper, lower]))


def left_inverse(matrix: Array) -> Array:
    """(A'A)⁻¹A' for A of full column rank, by QR. Large rows go first, which keeps QR stable."""
    scale = nonzero(np.linalg.norm(matrix, axis=0))
    scaled = matrix / scale
    order = np.argsort(-np.abs(scaled).max(axis=1, initial=0), kind="stable")
    q, r = np.linalg.qr(scaled[order])
    inverse = np.empty(matrix.T.shape)
    inverse[:, order] = np.linalg.solve(r, q.T) / scale[:, None]
    return inverse


def independent_columns(matrix: Array, tolerance: float = DEPENDENT) -> list[int]:
    """The columns that are no combination of earlier ones."""
    scaled = matrix / nonzero(np.linalg.norm(matrix, axis=0))
    basis = np.empty((min(matrix.shape), len(matrix)))
    kept: list[int] = []
    for index, column in enumerate(scaled.T):
        known = basis[: len(kept)]
        rest = column - known.T @ (known @ column)
        rest -= known.T @ (known @ rest)  # twice is enough to restore orthogonality
        if (length := np.linalg.norm(rest)) > tolerance:
            basis[len(kept)] = rest / length
            kept.append(index)
    return kept


def independent_in_gram(gram: Array, preferred: Sequence[int] = ()) -> list[int]:
    """A largest independent set of columns, from their cross-products, by pivoted Cholesky.

    The `preferred` columns are tried first, in their order.
    """
    kept = np.flatnonzero(np.diag(gram) > 0).tolist()
    if inverse_root(gram[np.ix_(kept, kept)], 100 * SINGULAR) is not None:
        return list(kept)
    scaled, _ = correlation(gram)
    left, factor = np.diag(scaled).copy(), np.zeros(gram.shape)
    kept, queue = [], list(preferred)[::-1]
    while queue or left.max() > 100 * SINGULAR:
        pivot = queue.pop() if queue else int(left.argmax())
        if left[pivot] > 100 * SINGULAR:
            known = factor[: len(kept)]
            factor[len(kept)] = (scaled[pivot] - known[:, pivot] @ known) / np.sqrt(left[pivot])
            left -= factor[len(kept)] ** 2
            kept.append(pivot)
        left[pivot] = 0
    return sorted(kept)


def entangled_columns(matrix: Array, tolerance: float = DEPENDENT) -> list[int]:
    """The columns that take part in a linear dependence."""
    scaled = matrix / nonzero(np.linalg.norm(matrix, axis=0))
    _, values, vectors = np.linalg.svd(scaled, full_matrices=len(matrix) < matrix.shape[1])
    null_space = vectors[np.count_nonzero(values > tolerance) :]
    return [int(j) for j in np.flatnonzero(np.linalg.norm(null_space, axis=0) > 1e-4)]


def block_diagonal(blocks: Sequence[Array]) -> Array:
    matrix = np.zeros((sum(len(b) for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        matrix[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return matrix


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
