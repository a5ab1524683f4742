"""The numerics that take more than a line. NaN is missing, and it propagates."""

import math
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from typing import Any

import numpy as np

Value = Callable[..., Any]


def special(function: str) -> Value:
    return lambda *args: getattr(import_module("scipy.special"), function)(*args)


def comparison(compare: Value) -> Value:
    def value(a: Any, *others: Any) -> Any:
        found = (np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b)) for b in others)
        return reduce(either, found)

    return value


def negation(a: Any) -> Any:
    return np.where(np.isnan(a), np.nan, a == 0)


def both(a: Any, b: Any) -> Any:
    """False if either side is false, even when the other is missing."""
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


def either(a: Any, b: Any) -> Any:
    return negation(both(negation(a), negation(b)))


def chosen(test: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, a, b))


def raised(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent in (2, 3, 4):
        square = base * base  # several times faster than pow
        return square if exponent == 2 else square * (base if exponent == 3 else square)
    if isinstance(exponent, float) and abs(exponent) > 0:
        return np.power(base, exponent)
    # IEEE has nan^0 = 1^nan = 1.
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, np.power(base, exponent))


def rounded(x: Any) -> Any:
    """Halves go up, as in Stata. floor(x + 0.5) would take 0.49999999999999994 up too."""
    below = np.floor(x)
    return below + (x - below >= 0.5)


def log_normal_pdf(x: Any) -> Any:
    return -0.5 * (x * x + math.log(2 * math.pi))


def single(x: Any) -> Any:
    stored = np.asarray(x).astype(np.float32).astype(float)
    return np.where(np.isfinite(stored), stored, np.nan)
