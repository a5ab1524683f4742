"""Arellano and Bond's (1991) tests for serial correlation in the differenced residuals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gmm_cli.core.arrays import Array, Mask
from gmm_cli.core.distributions import two_sided_p
from gmm_cli.core.findings import unavailable
from gmm_cli.core.result import TestResult
from gmm_cli.covariance.base import SumOfProducts
from gmm_cli.covariance.robust import Robust
from gmm_cli.estimators.fit import Fit
from gmm_cli.models.contributions import Contributions
from gmm_cli.models.panel.grid import MASK, Grid
from gmm_cli.models.panel.transforms import Difference


def ar_tests(
    grid: Grid, fit: Fit, theta: Array, is_free: Mask, orders: Sequence[int]
) -> dict[str, TestResult]:
    """`theta` holds all coefficients, of which the fit estimated those that are `is_free`."""
    difference, count = Difference(grid.periods), len(orders)
    dates = difference.dates
    pairs = [np.nonzero(dates[:, None] - dates == order) for order in orders]

    def products(units: Contributions) -> tuple[Array, Array]:
        """s_i for each order, and the residuals behind them."""
        cube = grid.cube(units.chunk.data)
        errors = difference(grid.errors(cube, theta), cube[MASK])
        sums = [(errors[now] * errors[before]).sum(axis=0) for now, before in pairs]
        return units.weighted(np.array(sums)), errors

    def totals(units: Contributions) -> tuple[Array, Array]:
        cube = grid.cube(units.chunk.data)
        changes = difference(grid.regressors.values(cube)[is_free], cube[MASK])
        sums, errors = products(units)
        errors = units.weighted(errors)
        slopes = [np.tensordot(changes[:, now], errors[before], 2) for now, before in pairs]
        return sums.sum(axis=1), np.array(slopes)

    def series(units: Contributions) -> Array:
        return products(units)[0]

    covariance = fit.method.covariance.unstructured
    plain = replace(covariance, center=False) if isinstance(covariance, SumOfProducts) else Robust()
    sums, slopes = fit.model.fold(fit.theta, totals)
    squares = plain.total(fit.model, fit.theta, series, None)
    cross = (
        -plain.against_moments(fit.model, fit.theta, series, count) @ fit.estimate.last.influence.T
    )
    tests = {}
    for j, order in enumerate(orders):
        q = slopes[j]
        variance = squares[j, j] - 2 * q @ cross[j] + q @ fit.variance @ q
        tests[f"ar{order}"] = _test(order, sums[j], variance, has_pairs=squares[j, j] > 0)
    return tests


def _test(order: int, total: float, variance: float, has_pairs: bool) -> TestResult:
    label = f"Arellano-Bond AR({order})"
    if not has_pairs:
        return unavailable(label, f"No entity has differenced residuals {order} period(s) apart.")
    if not variance > 0:
        return unavailable(label, "The estimate of the statistic's variance is not positive.")
    statistic = float(total / np.sqrt(variance))
    return {"label": label, "statistic": statistic, "df": None, "p_value": two_sided_p(statistic)}
