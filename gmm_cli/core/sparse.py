"""Rows of numbers of which many are dummies, and their products.

Dummies are held by their ones alone, so a cross-product costs what it would with a row per
factor. SciPy is imported only where such rows are made.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, overload

import numpy as np

from gmm_cli.core.arrays import Array, Ints, Mask

Sparse: TypeAlias = Any
"""A sparse array of SciPy, which has no types."""


def sparse_matrix(values: Array, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    """Values at the same place add up."""
    from scipy.sparse import csr_array

    return csr_array((values, (rows, columns)), shape=shape)


@dataclass(frozen=True)
class SparseRows:
    """Reads like an array under `data[rows]` and `matrix @ data`.

    The rows where `is_dummy` are those of `dummies`, in order, and the others those of `numbers`.
    """

    numbers: Array
    dummies: Sparse
    is_dummy: Mask

    # Makes numpy hand `matrix @ self` to __rmatmul__.
    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.is_dummy)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.numbers.shape[1]

    @overload
    def __getitem__(self, rows: int) -> Array: ...

    @overload
    def __getitem__(self, rows: slice | Ints | Sequence[int]) -> "Rows": ...

    def __getitem__(self, rows: int | slice | Ints | Sequence[int]) -> "Rows":
        if isinstance(rows, int):
            return dense(self[[rows]])[0]
        index = rows if isinstance(rows, slice) else np.asarray(rows, dtype=int)
        places = np.where(self.is_dummy, self.is_dummy.cumsum(), (~self.is_dummy).cumsum()) - 1
        places, is_dummy = places[index], self.is_dummy[index]
        numbers = self.numbers[places[~is_dummy]]
        if not is_dummy.any():
            return numbers
        is_all = np.array_equal(places[is_dummy], np.arange(self.dummies.shape[0]))
        dummies = self.dummies if is_all else self.dummies[places[is_dummy]]
        return SparseRows(numbers, dummies, is_dummy)

    def __rmatmul__(self, matrix: Array) -> Array:
        flat = matrix.reshape(-1, len(self))
        product = flat[:, ~self.is_dummy] @ self.numbers + flat[:, self.is_dummy] @ self.dummies
        return product.reshape(*matrix.shape[:-1], self.shape[1])

    def take(self, units: Ints | slice) -> "SparseRows":
        return SparseRows(self.numbers[:, units], self.dummies[:, units], self.is_dummy)


Rows: TypeAlias = Array | SparseRows


def dense(rows: Rows) -> Array:
    if not isinstance(rows, SparseRows):
        return rows
    values = np.zeros(rows.shape)
    values[~rows.is_dummy] = rows.numbers
    ones = rows.dummies.tocoo()
    values[np.flatnonzero(rows.is_dummy)[ones.row], ones.col] = ones.data
    return values


def cross(left: Rows, right: Rows, weights: Array | None = None) -> Array:
    """left diag(weights) right'."""
    if not isinstance(left, SparseRows):
        if isinstance(right, SparseRows):
            return cross(right, left, weights).T
        return (left if weights is None else left * weights) @ right.T
    numbers, dummies = left.numbers, left.dummies
    if weights is not None:
        scaled = dummies.data * weights[dummies.indices]
        dummies = type(dummies)((scaled, dummies.indices, dummies.indptr), shape=dummies.shape)
        numbers = numbers * weights
    product = np.zeros((len(left), len(right)))
    others = right.numbers if isinstance(right, SparseRows) else right
    is_other = ~right.is_dummy if isinstance(right, SparseRows) else np.ones(len(right), bool)
    product[np.ix_(~left.is_dummy, is_other)] = numbers @ others.T
    product[np.ix_(left.is_dummy, is_other)] = dummies @ others.T
    if isinstance(right, SparseRows):
        product[np.ix_(~left.is_dummy, right.is_dummy)] = (right.dummies @ numbers.T).T
        pairs = (dummies @ right.dummies.T).tocoo()
        rows, columns = np.flatnonzero(left.is_dummy), np.flatnonzero(right.is_dummy)
        product[rows[pairs.row], columns[pairs.col]] = pairs.data
    return product
