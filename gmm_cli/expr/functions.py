"""What each operator and function computes. NaN is missing, and it propagates."""

import math
import operator
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

Function = Callable[..., Any]

COMPARISONS: dict[str, Function] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}

# The functions that users may call, with their number of arguments.
ARITY = dict.fromkeys(
    ("log", "exp", "sqrt", "abs", "missing", "normal_cdf", "normal_pdf", "logistic", "lgamma"), 1
) | {"min": 2, "max": 2, "where": 3}


def _special(function: str) -> Function:
    return lambda *args: getattr(import_module("scipy.special"), function)(*args)


def _comparison(compare: Function) -> Function:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _not(a: Any) -> Any:
    return np.where(np.isnan(a), np.nan, a == 0)


def _and(a: Any, b: Any) -> Any:
    """False if either side is false, even when the other is missing."""
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent in (2, 3, 4):
        square = base * base  # several times faster than pow
        return square if exponent == 2 else square * (base if exponent == 3 else square)
    if isinstance(exponent, float) and abs(exponent) > 0:
        return np.power(base, exponent)
    # IEEE has nan^0 = 1^nan = 1.
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, np.power(base, exponent))


def _log_normal_pdf(x: Any) -> Any:
    return -0.5 * (x * x + math.log(2 * math.pi))


FUNCTIONS: dict[str, Function] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
    "^": _power,
    "negate": operator.neg,
    **{symbol: _comparison(compare) for symbol, compare in COMPARISONS.items()},
    "not": _not,
    "and": _and,
    "or": lambda a, b: _not(_and(_not(a), _not(b))),
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "where": lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
    "missing": lambda a: 1.0 - np.isfinite(a),
    "normal_cdf": _special("ndtr"),
    "normal_pdf": lambda x: np.exp(_log_normal_pdf(x)),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lgamma": _special("gammaln"),
    # The rest arise only in derivatives, or in place of forms that underflow.
    "sign": np.sign,
    "times_log": lambda a, b: np.where(a == 0, 0.0, a * np.log(b)),
    "polygamma": lambda order, x: _special("polygamma")(int(order), x),
    "log_normal_cdf": _special("log_ndtr"),
    "inverse_mills": lambda x: np.exp(_log_normal_pdf(x) - _special("log_ndtr")(x)),
    "log_normal_pdf": _log_normal_pdf,
    "log_logistic": lambda x: -np.logaddexp(0, -x),
}
