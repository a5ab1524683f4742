"""How closely a model's mean follows its dependent variable."""

import math

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.result import Number
from gmm_cli.data.sample.screen import ScreenedRows
from gmm_cli.estimators.fit import Fit
from gmm_cli.expr.derivatives import differentiate
from gmm_cli.expr.tree import ONE, ZERO, names_in
from gmm_cli.inference.predictions.means import (
    Coefficients,
    column,
    index_on,
    link_of,
    parameter,
    row_weights,
)
from gmm_cli.models.contributions import Contributions
from gmm_cli.models.predictor import Index, Predictor

# A sum of squares about the mean below this share of that about zero is the mean's rounding.
_NO_SPREAD = 1e-28


def goodness_of_fit(predictor: Predictor, fit: Fit, values: Coefficients) -> dict[str, Number]:
    """R² = 1 − RSS/TSS, and its adjusted form 1 − (1 − R²)(n − 1)/(n − a − k) (Theil 1961).

    TSS is about zero, and n − 1 is n, where the model has neither a constant nor absorbed effects.
    Sums are weighted, and those of a frequency count each copy of a row.
    """
    counts, is_linear = fit.model.counts, link_of(predictor.mean).is_identity
    n = counts.observations
    left = n - counts.absorbed - len(fit.theta)
    mean, variance = _moments_of_dependent(predictor)
    error, within, loglik = _mean_errors(predictor, fit, values)
    square, is_centred = variance + mean**2, _has_constant(predictor, values)
    r2 = _explained(error, variance if is_centred else square)
    found: dict[str, Number] = {"r2": r2, "adjusted_r2": 1 - (1 - r2) * (n - is_centred) / left}
    if predictor.absorbed and is_linear:
        found["within_r2"] = _explained(error, within)
    found |= {
        "rmse": math.sqrt(error * (n / left if fit.method.small_sample else 1)),
        "rss": n * error,
        "mean_dependent": mean,
        "tss": n * variance,
        "uncentred_tss": n * square,
        "uncentred_r2": _explained(error, square),
    }
    if predictor.has_likelihood:
        found["loglik"] = n * (-(1 + np.log(2 * np.pi * error)) / 2 if is_linear else loglik)
    return found


def _explained(error: float, total: float) -> float:
    return 1 - error / total if total > 0 else math.nan


def _has_constant(predictor: Predictor, values: Coefficients) -> bool:
    """In a formula, a constant is a parameter whose slope is the same in every row."""
    mean = predictor.mean
    if isinstance(mean, Index):
        return bool(predictor.absorbed) or any(term.node is ONE for term in mean.terms.values())
    slopes = (differentiate([mean.node], parameter(word))[0] for word in values)
    return any(slope is not ZERO and not names_in(slope) for slope in slopes)


def _moments_of_dependent(predictor: Predictor) -> tuple[float, float]:
    dependent, weights = predictor.dependent, predictor.sample.weights

    def about(centre: float) -> Array:
        def sums(selection: ScreenedRows) -> Array:
            gaps, shares = column(selection, dependent) - centre, row_weights(selection, weights)
            return np.array([shares.sum(), shares @ gaps, (shares * gaps) @ gaps])

        total = predictor.sample.selections.fold(sums)
        return total[1:] / total[0]

    mean, square = about(0.0).tolist()
    shift, variance = about(mean).tolist()
    variance -= shift**2
    return mean, variance if variance > _NO_SPREAD * square else 0.0


def _mean_errors(predictor: Predictor, fit: Fit, values: Coefficients) -> list[float]:
    """The weighted means of (y − μ)², of y² less any effects, and of the log density."""
    mean, dependent, outcomes = predictor.mean, predictor.dependent, predictor.outcomes
    link, weights = link_of(mean), predictor.sample.weights
    has_density = predictor.has_likelihood and link.log_density is not None

    def sums(y: Array, fitted: Array, index: Array | None, shares: Array) -> Array:
        density = shares @ link.loglik(y, index) if index is not None and has_density else 0.0
        return np.array([shares.sum(), shares @ (y - fitted) ** 2, shares @ y**2, density])

    def of_chunk(units: Contributions) -> Array:
        assert outcomes is not None
        y, fitted = outcomes(units)
        # The only link that is both absorbed and has a density is the logarithm.
        index = np.log(np.maximum(fitted, np.finfo(float).tiny)) if has_density else None
        return sums(y, fitted, index, units.weighted(np.ones(len(y))))

    def of_selection(selection: ScreenedRows) -> Array:
        index, shares = index_on(selection, mean, values), row_weights(selection, weights)
        return sums(column(selection, dependent), link.at(index), index, shares)

    if outcomes and (link.is_identity or predictor.absorbed):
        total = fit.model.fold(fit.theta, of_chunk)
    else:
        total = predictor.sample.selections.fold(of_selection)
    return (total[1:] / total[0]).tolist()
