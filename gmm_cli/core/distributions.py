"""Tail probabilities and quantiles.

The normal and χ² are written out because every run needs them, and importing scipy takes longer
than a small estimation.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

# A term below this share of a sum no longer changes it.
_EPSILON = 1e-16
# Each part of an integral is found to this, so that a p-value has nine decimals.
_INTEGRAL = 1e-11


def chi2_sf(x: float, df: float) -> float:
    """P(χ²(df) > x): the incomplete gamma function, by its series or its continued fraction."""
    if math.isnan(x):
        return math.nan
    a, x = df / 2, x / 2
    if x <= 0 or math.isinf(x):
        return float(x <= 0)
    front = math.exp(a * math.log(x) - x - math.lgamma(a))
    if x < a + 1:
        term = total = 1 / a
        while term > _EPSILON * total:
            a += 1
            term *= x / a
            total += term
        return 1 - front * total
    b = x + 1 - a
    c, d = math.inf, 1 / b
    fraction = d
    for i in range(1, 100_000):
        b += 2
        d = 1 / (b - i * (i - a) * d)
        c = b - i * (i - a) / c
        fraction *= c * d
        if abs(c * d - 1) < 4 * _EPSILON:
            break
    return front * fraction


def weighted_chi2_sf(x: float, weights: Sequence[float]) -> float:
    """P(Σ w_j χ²(1) > x) for positive weights, by inverting its transform (Imhof 1961)."""
    from scipy.integrate import quad

    largest = max(weights)
    x, weights = x / largest, [weight / largest for weight in weights]
    if x <= _EPSILON:
        return 1.0

    def wave(shape: Callable[[float], float], speed: float) -> Callable[[float], float]:
        def at(u: float) -> float:
            angle = sum(math.atan(weight * u) for weight in weights) / 2 - speed * u
            size = sum(math.log1p((weight * u) ** 2) for weight in weights) / 4
            return shape(angle) * math.exp(-size) / u

        return at

    # After a few turns the integrand is a slow amplitude on a pure wave, which has its own rule.
    cut = 40 / x
    knots = [10.0**power for power in range(math.ceil(math.log10(cut)))]
    near = quad(wave(math.sin, x / 2), 0, cut, points=knots or None, limit=500, epsabs=_INTEGRAL)[0]
    far = [
        quad(wave(shape, 0), cut, math.inf, weight=kind, wvar=x / 2, epsabs=_INTEGRAL)[0]
        for shape, kind in ((math.sin, "cos"), (math.cos, "sin"))
    ]
    return min(max(0.5 + (near + far[0] - far[1]) / math.pi, 0.0), 1.0)


def upper_quantile(sf: Callable[[float], float], tail: float) -> float:
    """The x > 0 at which the decreasing function `sf` equals `tail`."""
    low, high = 0.0, 1.0
    while sf(high) > tail:
        low, high = high, 2 * high
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if sf(middle) > tail else (low, middle)
    return high


@lru_cache(maxsize=256)
def chi2_quantile(level: float, df: float) -> float:
    return upper_quantile(lambda x: chi2_sf(x, df), 1 - level)


def two_sided_p(statistic: float, df: int | None = None) -> float:
    """Of a normal statistic, or of Student's t when `df` is given."""
    if df is None:
        return math.erfc(abs(statistic) / math.sqrt(2))
    from scipy.special import stdtr

    return float(2 * stdtr(df, -abs(statistic)))


def critical_value(level: float, df: int | None = None) -> float:
    """The half-width, in standard errors, of an interval with this coverage."""
    if df is None:
        return math.sqrt(chi2_quantile(level, 1))
    from scipy.special import stdtrit

    return float(stdtrit(df, (1 + level) / 2))
