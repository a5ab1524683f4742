"""Errors that are correlated over time, but whose covariances do not depend on the instruments."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.core.limits import require_memory
from gmm_cli.core.linalg import symmetric
from gmm_cli.covariance.hac import AroundHac
from gmm_cli.covariance.kernels import KERNELS
from gmm_cli.covariance.smoothing import smooth_number
from gmm_cli.data.sample.frame import timeline
from gmm_cli.models.contributions import Contributions
from gmm_cli.models.model import MomentModel


@dataclass(frozen=True)
class HomoskedasticHac(AroundHac):
    """Γ_j = (Σ u_t u_{t−j}'/n) ⊗ (Σ z_t z_{t−j}'/n) (Baum, Schaffer and Stillman 2007).

    Weights enter as they do under `iid`, which is the term for j = 0.
    """

    def describe(self, model: MomentModel) -> str:
        return f"{self.hac.describe(model)}, for homoskedastic errors"

    def matrix(self, model: MomentModel, theta: Array) -> Array:
        kernel, bandwidth, n = KERNELS[self.hac.kernel], self.hac.bandwidth, model.counts.units
        assert bandwidth is not None, "call tuned() first"
        series = self.hac.whole(model, theta, _residuals_and_instruments)
        time, count = series.labels.time, len(model.moments)
        span = int(np.ptp(time))
        reach = min(span, math.floor(bandwidth)) if kernel.is_finite else span
        position = timeline(time, series.labels.entity, reach)
        size = smooth_number(int(position[-1]) + 1 + reach)
        require_memory(4 * len(series.data) * size, "A HAC estimate", "Set data.frequency.")
        spaced = np.zeros((len(series.data), size))
        spaced[:, position] = series.data
        errors, instruments = np.split(np.fft.rfft(spaced), [-count])
        lags = np.minimum(np.arange(size), size - np.arange(size)).astype(float)
        window = np.where(lags <= reach, kernel.weights(lags, bandwidth), 0.0)
        matrix, owned = np.zeros((count, count)), model.fold(theta, _owned, lambda a, b: a)
        for a, b in product(owned, repeat=2):
            # By Parseval's identity, the sum over lags is one over frequencies.
            gain = np.fft.rfft(window * np.fft.irfft(errors[a] * errors[b].conj(), size)).conj()
            gain[1:-1] *= 2  # these frequencies stand for their mirror images too
            block = (instruments[owned[a]] * gain) @ instruments[owned[b]].conj().T
            matrix[np.ix_(owned[a], owned[b])] = block.real
        mean = model.mean(theta)[0] * self.center
        return symmetric(matrix) / (size * n * self.hac.divisor(model)) - np.outer(mean, mean)


def _residuals_and_instruments(units: Contributions) -> Array:
    residuals, labels = units.residuals, units.labels
    instruments = units.instruments.expand(np.ones_like(residuals))
    if labels.weights is None or labels.iid_weights is None:
        return np.vstack([residuals, instruments])
    return np.vstack([residuals * labels.weights**0.5, instruments * labels.iid_weights**0.5])


def _owned(units: Contributions) -> dict[int, Ints]:
    """The moments of each equation."""
    equations = np.empty(units.instruments.n_moments, int)
    for block in units.instruments.blocks:
        equations[block.moments] = block.equation
    return {int(e): np.flatnonzero(equations == e) for e in np.unique(equations)}
