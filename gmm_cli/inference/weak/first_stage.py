"""The regressions of the endogenous regressors on the instruments."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.linalg import inverse_root
from gmm_cli.core.result import Stage
from gmm_cli.covariance.base import MomentCovariance, SumOfProducts
from gmm_cli.inference.weak.reduced_form import ReducedForm
from gmm_cli.inference.weak.tails import f_sf

# Up to this many series, one pass for all the regressors is quicker than a pass for each.
_JOINT_SERIES = 64
# Keeps the inverse of a canonical correlation of zero finite.
_LEAST_CORRELATION = 1e-50


class FirstStages:
    """A `mix` is a combination of the m regressors.

    The q instruments are rotated to their canonical variates, strongest first. The last q − m + 1
    are then all that can identify the `weakest` mix once the others are identified.
    """

    def __init__(self, form: ReducedForm, covariance: MomentCovariance, whitener: Array) -> None:
        """`whitener` makes the partialled regressors orthonormal."""
        self.n, (self.q, self.m) = form.model.counts.units, form.slopes.shape
        variates, self.correlations, mixes = np.linalg.svd(form.slopes @ whitener.T)
        self.mixes = mixes @ whitener
        self.weakest = self.mixes[-1]
        self.slopes = variates.T @ form.slopes
        instrument_map = variates.T @ form.instrument_map
        self.form = replace(form, slopes=self.slopes, instrument_map=instrument_map)
        self.covariance = covariance

    @cached_property
    def correction(self) -> float:
        """(n − a − L)/(n − a), or (n − L)/(n − 1) · (C − 1)/C with C clusters, as in ivreg2."""
        return 1 / self.covariance.small_sample(self.form.model, self.form.n_instruments)[0]

    def classical_f(self, mix: Array, df: int) -> float:
        """The sum of squares that the instruments explain over `df`, against that left."""
        if self.form.is_perfect(mix):
            return np.nan
        fitted, error = self.slopes @ mix, self.form.error_factor @ mix
        return float(fitted @ fitted / (error @ error)) * self.form.residual_df / df

    def s_of(self, residual_map: Array, skip: int = 0) -> Array:
        """The spec's S for some residuals times the instruments after the first `skip`."""
        form = replace(self.form, instrument_map=self.form.instrument_map[skip:])
        return form.s_of(residual_map, self.covariance)

    @cached_property
    def _joint(self) -> Array | None:
        is_bilinear = isinstance(self.covariance, SumOfProducts) or self.covariance.is_homoskedastic
        if self.m > 1 and not (is_bilinear and self.m * self.q <= _JOINT_SERIES):
            return None
        return self.s_of(self.form.error_map).reshape(self.m, self.q, self.m, self.q)

    def error_s(self, mix: Array, skip: int = 0) -> Array:
        """n times the covariance of the slopes of `mix`."""
        if self._joint is None:
            return self.s_of(mix[None] @ self.form.error_map, skip)
        return np.einsum("a,aibj,b->ij", mix, self._joint, mix)[skip:, skip:]

    @cached_property
    def own_s(self) -> list[Array]:
        return [self.error_s(mix) for mix in np.eye(self.m)]

    def chi2(self, mix: Array, s: Array) -> float:
        """The test that the last len(s) slopes of `mix` are zero; NaN if `s` does not allow it."""
        root = inverse_root(s) if self.form.model.counts.blocks > len(s) else None
        if root is None:
            return np.nan
        gap = root @ self.slopes[self.q - len(s) :] @ mix
        return self.n * float(gap @ gap)

    @cached_property
    def conditional_mixes(self) -> Array:
        """Row j of (X'PX)⁻¹ is the mix that 2SLS of regressor j on the others leaves over."""
        return self.mixes.T / np.maximum(self.correlations, _LEAST_CORRELATION) ** 2 @ self.mixes

    def summaries(self) -> list[Stage]:
        """For each regressor: the partial R², and that given the others' fits (Shea 1997); the
        classical and robust F, and the F given the others (Sanderson and Windmeijer 2016).
        """
        explained = (self.slopes**2).sum(axis=0)
        total = explained + (self.form.error_factor**2).sum(axis=0)
        inverse = self.conditional_mixes
        shea = (self.mixes**2).sum(axis=0) / np.diag(inverse)
        summaries: list[Stage] = []
        for j, own in enumerate(np.eye(self.m)):
            f = self.classical_f(own, self.q)
            wald = np.nan if np.isnan(f) else self.chi2(own, self.own_s[j])
            summaries.append(
                {
                    "partial_r2": float(explained[j] / total[j]),
                    "shea_r2": float(shea[j]),
                    "f": f,
                    "p_value": f_sf(f, self.q, self.form.residual_df),
                    "sanderson_windmeijer_f": self.classical_f(inverse[j], self.q - self.m + 1),
                    "robust_f": wald * self.correction / self.q,
                }
            )
        return summaries
