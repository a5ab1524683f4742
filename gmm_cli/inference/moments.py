"""Each moment at the estimate, to show which of them J objects to."""

import numpy as np

from gmm_cli.core.result import MomentSummary
from gmm_cli.estimators.fit import Fit


def moment_table(fit: Fit) -> dict[str, MomentSummary]:
    """Var ḡ(θ̂) = M S M'/n with M = I − G(G'WG)⁻¹G'W (Hansen 1982).

    A moment that the estimate sets to zero by construction has no t-ratio.
    """
    model, step = fit.model, fit.estimate.last
    basis, s = model.to_named, step.weight.inverts
    if s is None or not step.weight.is_efficient:
        s = fit.s
    slopes, spread = basis @ step.jacobian, s if model.basis is None else basis @ s
    left = basis - slopes @ step.influence
    variances = np.einsum("ij,ij->i", spread - slopes @ (step.influence @ s), left)
    is_free = variances > 1e-12 * np.einsum("ij,ij->i", spread, basis)
    is_free &= len(model.moments) > len(fit.theta)
    errors = np.sqrt(np.where(is_free, variances, np.nan) / model.counts.units)
    means = basis @ step.mean
    return {
        moment.name: {"mean": mean, "std_error": error, "statistic": mean / error}
        for moment, mean, error in zip(model.moments, means.tolist(), errors.tolist(), strict=True)
    }
