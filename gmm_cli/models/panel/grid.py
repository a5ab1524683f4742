"""Where a panel's variables stand in a chunk, and its equations in levels and transformed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.models.panel.transforms import Transform

MASK, DEPENDENT = 0, 1


@dataclass(frozen=True)
class Columns:
    """Stored variables, then dummies for some periods, then the constant: a list of columns.

    Dummies and the constant are made when needed, so that they take no memory.
    """

    variables: Sequence[int] = ()
    dummies: Sequence[int] = ()
    constant: bool = False

    def __len__(self) -> int:
        return len(self.variables) + len(self.dummies) + self.constant

    def values(self, cube: Array) -> Array:
        """(columns, periods, entities)."""
        values = np.zeros((len(self), *cube.shape[1:]))
        first, dummies = len(self.variables), list(self.dummies)
        values[:first] = cube[list(self.variables)]
        values[first + np.arange(len(dummies)), dummies] = cube[MASK, dummies]
        if self.constant:
            values[-1] = cube[MASK]
        return values

    def times(self, cube: Array, coefficients: Array) -> Array:
        """(periods, entities): the columns times their coefficients."""
        first = len(self.variables)
        effects = np.full(cube.shape[1], coefficients[-1] if self.constant else 0.0)
        effects[list(self.dummies)] += coefficients[first : first + len(self.dummies)]
        total = effects[:, None] * cube[MASK]
        for variable, coefficient in zip(self.variables, coefficients, strict=False):
            total += coefficient * cube[variable]
        return total


@dataclass(frozen=True)
class Grid:
    """A chunk's data are `n_variables` blocks of a row per period; the first is the mask.

    The transformed equations come first, and then, with `levels`, one per period.
    """

    transform: Transform
    levels: bool
    n_variables: int
    regressors: Columns

    @property
    def periods(self) -> Ints:
        return self.transform.periods

    @property
    def n_transformed(self) -> int:
        return len(self.transform.dates)

    @property
    def n_equations(self) -> int:
        return self.n_transformed + self.levels * len(self.periods)

    def cube(self, data: Array) -> Array:
        """(variables, periods, entities)."""
        rows = self.n_variables * len(self.periods)
        return data[:rows].reshape(self.n_variables, len(self.periods), data.shape[1])

    def errors(self, cube: Array, theta: Array) -> Array:
        """(periods, entities): the residuals in levels, fixed effect included."""
        return cube[DEPENDENT] - self.regressors.times(cube, theta)

    def stack(self, values: Array, mask: Array) -> Array:
        """From levels to equations: the map A."""
        transformed = self.transform(values, mask)
        return np.concatenate([transformed, values], axis=-2) if self.levels else transformed

    def present(self, mask: Array) -> Array:
        transformed = self.transform.present(mask)
        return np.vstack([transformed, mask]) if self.levels else transformed

    def coupling(self, mask: Array, kind: str) -> tuple[Array, Ints | None]:
        """H for each distinct pattern of complete rows, and the pattern of each entity."""
        packed = np.ascontiguousarray(np.packbits(mask > 0, axis=0).T)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        mask = mask[:, first]
        if kind == "identity":
            coupling: Array = np.eye(self.n_equations)[:, :, None] * self.present(mask)
        else:
            mapping = self.stack(np.eye(len(mask))[:, :, None] * mask, mask)
            coupling = self.stack(mapping.transpose(1, 0, 2), mask)
            coupling[np.abs(coupling) < 1e-14] = 0
        if kind == "block_diagonal":
            split = self.n_transformed
            coupling[:split, split:] = coupling[split:, :split] = 0
        return (coupling[:, :, 0], None) if len(first) == 1 else (coupling, kinds)
