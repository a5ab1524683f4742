"""One linear equation with its controls partialled out, from one pass over the rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.inference.weak.small_models import Projected, derived_model
from gmm_cli.models.instrument_sets import as_index, triangular_factor
from gmm_cli.models.model import MomentModel, Parameter


@dataclass(frozen=True)
class ReducedForm:
    """Outcomes Y regressed on instruments z̃, which are orthonormal and clear of the controls.

    A map turns the data `rows` into a series. A factor F stands for the second moments F'F.
    """

    model: MomentModel
    rows: Sequence[int]
    slopes: Array
    """(instruments, outcomes): z̃'Y/n."""
    error_factor: Array
    lengths: Array
    """The root mean square of each outcome as it came."""
    instrument_map: Array
    outcome_map: Array
    """To the outcomes less their fit on the controls."""
    residual_df: int

    @property
    def error_map(self) -> Array:
        return self.outcome_map - self.slopes.T @ self.instrument_map

    def system(
        self, terms: Array, instrument_map: Array, parameters: Sequence[Parameter] = ()
    ) -> MomentModel:
        """The model whose moments are each residual in `terms` times each instrument."""
        equations = Projected(as_index(self.rows), terms, instrument_map)
        count = terms.shape[1] * len(instrument_map)
        return derived_model(self.model, equations, count, parameters)


def residual_df(model: MomentModel, n_instruments: int) -> int:
    return model.counts.units - model.counts.absorbed - n_instruments


def reduced_form(
    model: MomentModel, controls: Sequence[int], instruments: Sequence[int], outcomes: Sequence[int]
) -> ReducedForm:
    """The arguments are rows of the data. An outcome may also be an instrument."""
    rows = list(dict.fromkeys([*controls, *instruments, *outcomes]))
    factor = triangular_factor(model.chunks, rows, model.counts.units)
    first, last = len(controls), len(controls) + len(instruments)
    orthonormal = np.zeros((last, len(rows)))
    orthonormal[:, :last] = np.linalg.inv(factor[:last, :last]).T
    places = [rows.index(row) for row in outcomes]
    columns = factor[:, places]
    return ReducedForm(
        model,
        rows,
        columns[first:last],
        columns[last:],
        np.linalg.norm(columns, axis=0),
        orthonormal[first:],
        np.eye(len(rows))[places] - columns[:first].T @ orthonormal[:first],
        residual_df(model, last),
    )
