"""How an outcome y depends on an index η. A family's residual is minus the slope of its loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array, Mask
from gmm_cli.expr.values import log_normal_pdf, special
from gmm_cli.models.predictor import LinkName

_log_normal_cdf = special("log_ndtr")


@dataclass(frozen=True)
class Outcomes:
    """The values that y may take."""

    allows: Callable[[Array], Mask]
    words: str
    instead: str
    """What to do about other values; {} is the column."""
    start: Callable[[Array, float], Array]
    """An index near each y, given their mean."""
    escape: Callable[[Array], Array]
    """The sign in which a row's index can grow for ever without a worse fit, or else zero."""


@dataclass(frozen=True)
class Family:
    title: str
    link: LinkName
    outcomes: Outcomes
    mean: Callable[[Array], Array]
    loss: Callable[[Array, Array], Array]
    residual: Callable[[Array, Array], tuple[Array, Array]]
    """From y and η: the residual, and the curvature of the loss, which is minus its slope."""
    is_likelihood: bool = True


def _additive(y: Array, index: Array) -> tuple[Array, Array]:
    """y − μ, the Poisson score (Gourieroux, Monfort and Trognon 1984)."""
    mean = np.exp(index)
    return y - mean, mean


def _multiplicative(y: Array, index: Array) -> tuple[Array, Array]:
    """y/μ − 1 (Mullahy 1997)."""
    ratio = y * np.exp(-index)
    return ratio - 1, ratio


def _logistic(index: Array) -> Array:
    return 1 / (1 + np.exp(-index))


def _logit(y: Array, index: Array) -> tuple[Array, Array]:
    """y − Λ(η), from the tail that keeps its digits."""
    sign = 2 * y - 1
    other = _logistic(-sign * index)
    return sign * other, other * _logistic(sign * index)


def _probit(y: Array, index: Array) -> tuple[Array, Array]:
    """qλ with q = 2y − 1 and λ = φ(qη)/Φ(qη); the curvature is λ(λ + qη) (Amemiya 1985)."""
    sign = 2 * y - 1
    mills = np.exp(log_normal_pdf(index) - _log_normal_cdf(sign * index))
    return sign * mills, mills * (mills + sign * index)


_COUNTS = Outcomes(
    lambda y: y >= 0,
    "an outcome of 0 or more",
    "Correct it, leave out such rows with 'where: {} >= 0', or use the template ols.",
    lambda y, mean: np.log((y + mean) / 2),
    lambda y: np.where(y == 0, -1.0, 0.0),
)
_CHOICES = Outcomes(
    lambda y: (y == 0) | (y == 1),
    "an outcome of 0 or 1",
    "Write a condition, as in 'dependent: {} > 0', or use the template poisson for a count.",
    lambda y, mean: y - 0.5,
    lambda y: 2 * y - 1,
)

POISSON = Family(
    "Poisson regression", "log", _COUNTS, np.exp, lambda y, i: np.exp(i) - y * i, _additive
)
MULTIPLICATIVE = Family(
    "Exponential mean with multiplicative errors",
    "log",
    _COUNTS,
    np.exp,
    lambda y, index: y * np.exp(-index) + index,
    _multiplicative,
    is_likelihood=False,
)
LOGIT = Family(
    "Logit", "logit", _CHOICES, _logistic, lambda y, i: np.logaddexp(0, (1 - 2 * y) * i), _logit
)
PROBIT = Family(
    "Probit",
    "probit",
    _CHOICES,
    special("ndtr"),
    lambda y, index: -_log_normal_cdf((2 * y - 1) * index),
    _probit,
)
