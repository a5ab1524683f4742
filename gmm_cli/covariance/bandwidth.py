"""What a HAC estimate learns from the data: its bandwidth, and the prewhitening filter."""

import math

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import EstimationError
from gmm_cli.core.linalg import nonzero
from gmm_cli.covariance.kernels import Kernel
from gmm_cli.data.chunk import Chunk
from gmm_cli.data.frame import earlier_rows


def choose_bandwidth(rule: str, series: Chunk, kernel: Kernel, n: int, prewhitened: bool) -> float:
    """`series` holds the moments, after any prewhitening of their `n` units."""
    with np.errstate(all="ignore"):
        if rule == "newey_west":
            alpha, size = _newey_west(series, kernel, n, prewhitened), n
        else:
            alpha, size = _andrews(series, kernel, unit_free=rule == "auto"), len(series)
    if not math.isfinite(alpha):
        raise EstimationError(
            f"The '{rule}' bandwidth cannot be chosen: too few rows are one time step apart, "
            "or the moments do not vary.",
            "Check data.frequency, or give covariance.bandwidth or covariance.lags.",
            ("covariance", "bandwidth"),
        )
    return float(kernel.constant * (alpha * size) ** (1 / (2 * kernel.order + 1)))


def _pairs(series: Chunk, periods: int) -> tuple[Chunk, Chunk]:
    """The units that have a predecessor `periods` earlier, and those predecessors."""
    earlier = earlier_rows(series.labels.time, series.labels.entity, periods)
    later = np.flatnonzero(earlier >= 0)
    return series.take(later), series.take(earlier[later])


def _andrews(series: Chunk, kernel: Kernel, unit_free: bool) -> float:
    """Andrews' (1991) α, from an AR(1) with an intercept for each moment."""
    now, before = (pair.data for pair in _pairs(series, 1))
    if now.shape[1] < 3:
        return math.nan
    now = now - now.mean(axis=1, keepdims=True)
    before = before - before.mean(axis=1, keepdims=True)
    rho = (now * before).sum(axis=1) / nonzero((before**2).sum(axis=1))
    variance = ((now - rho[:, None] * before) ** 2).mean(axis=1)
    if unit_free:
        variance /= nonzero(series.data.var(axis=1))
    density = variance**2 / (1 - rho) ** 4
    curvature = 4 * rho**2 / (1 - rho) ** 2 / (1 + rho if kernel.order == 1 else 1 - rho) ** 2
    return float(density @ curvature / density.sum())


def _newey_west(series: Chunk, kernel: Kernel, n: int, prewhitened: bool) -> float:
    """Newey and West's (1994) α, from the autocovariances of the moments' sum."""
    assert kernel.pilot_rate is not None
    summed = Chunk(series.data.sum(axis=0, keepdims=True), series.labels)
    lags = np.arange(1 + int((3 if prewhitened else 4) * (n / 100) ** kernel.pilot_rate))
    pairs = (_pairs(summed, int(lag)) for lag in lags)
    products = np.array([now.data[0] @ before.data[0] for now, before in pairs])
    return float((2 * lags**kernel.order @ products / (2 * products.sum() - products[0])) ** 2)


def prewhiten(series: Chunk) -> tuple[Chunk, Array]:
    """The residuals of a VAR(1) without intercept, and (I − A)⁻¹, which recolours them."""
    now, before = _pairs(series, 1)
    count = len(series.data)
    if len(now) <= count:
        raise EstimationError(
            f"Prewhitening {count} moments needs more than the {len(now)} rows that follow "
            "another by one time step.",
            "Turn covariance.prewhiten off, or check data.frequency.",
            ("covariance", "prewhiten"),
        )
    if not np.isfinite(series.data).all():
        return now, np.eye(count)
    scale = nonzero(np.linalg.norm(before.data, axis=1))[:, None]
    slopes = np.linalg.lstsq((before.data / scale).T, (now.data / scale).T)[0].T
    residuals = now.data - scale * (slopes @ (before.data / scale))
    return Chunk(residuals, now.labels), scale * np.linalg.inv(np.eye(count) - slopes) / scale.T
