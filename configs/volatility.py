"""Stochastic volatility (Taylor 1986): r = exp(h) z, with h a Gaussian AR(1) and z normal."""

from math import exp, gamma, pi, sqrt


def moments(p):
    """E|r| and E|r|², and the mean absolute product of returns from 1 to 52 weeks apart."""
    variance = p["sigma"] ** 2

    def absolute(power):
        of_normal = 2 ** (power / 2) * gamma((power + 1) / 2) / sqrt(pi)
        return of_normal * exp(power * p["mean"] + power**2 * variance / 2)

    powers = {f"abs{power}": absolute(power) for power in (1, 2)}
    lags = {f"lag{j}": absolute(1) ** 2 * exp(variance * p["rho"] ** j) for j in (1, 4, 13, 26, 52)}
    return powers | lags
