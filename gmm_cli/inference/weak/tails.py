"""The F and noncentral χ² distributions, which every IV run needs and so must not need scipy."""

import math
from functools import lru_cache

import numpy as np

from gmm_cli.core.distributions import chi2_sf

# A continued fraction has converged when a further term changes it by a few roundings.
_ROUNDING = 1e-15
# After a Newton step of this share, the error left is about its square.
_LAST_STEP = 1e-7


def f_sf(x: float, df: float, residual_df: float) -> float:
    """P(F(df, residual_df) > x)."""
    if math.isnan(x):
        return math.nan
    if x <= 0 or math.isinf(x):
        return float(x <= 0)
    a, b, odds = residual_df / 2, df / 2, x * df / residual_df
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    front = math.exp(b * math.log(odds) - (a + b) * math.log1p(odds) - log_beta)
    if odds * (a + 1) > b + 1:
        return front * _beta_fraction(a, b, 1 / (1 + odds))
    return 1 - front * _beta_fraction(b, a, odds / (1 + odds))


def _beta_fraction(a: float, b: float, x: float) -> float:
    """The incomplete beta integral up to x, over xᵃ(1 − x)ᵇ, by its continued fraction."""
    c, d, fraction = math.inf, 1.0, 1.0
    for i in range(1, 100_000):
        half = i // 2
        numerator = -(a + half) * (a + b + half) if i % 2 else half * (b - half)
        term = x * numerator / ((a + i - 1) * (a + i))
        d = 1 / (1 + term * d)
        c = 1 + term / c
        fraction *= c * d
        if i % 2 and abs(c * d - 1) < _ROUNDING:
            break
    return fraction / a


@lru_cache(maxsize=64)
def noncentral_chi2_quantile(level: float, df: float, noncentrality: float) -> float:
    """An upper quantile, by Newton's method on the Poisson mixture of central χ²."""
    mean = noncentrality / 2
    reach = 9 * math.sqrt(mean) + 15
    counts = np.arange(max(math.floor(mean - reach), 0), math.ceil(mean + reach))
    log_weights = np.cumsum(np.log(mean / np.maximum(counts, 1)))
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    shapes = df / 2 + counts
    log_gammas = math.lgamma(shapes[0]) + np.cumsum(np.log(shapes))
    later = 1 - np.cumsum(weights)
    # Beyond the mean the tail is convex, so the steps rise to the quantile without overshooting.
    x = df + noncentrality
    for _ in range(100):
        # Each is what the tail gains when the degrees of freedom rise by two.
        gains = np.exp(shapes * math.log(x / 2) - x / 2 - log_gammas)
        tail = chi2_sf(x, 2 * float(shapes[0])) + float(later @ gains)
        step = (tail - 1 + level) * x / float(weights @ (gains * shapes))
        x += step
        if abs(step) < _LAST_STEP * x:
            break
    return x
