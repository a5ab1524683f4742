"""Estimating the model again on each bootstrap sample."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.workers import Workers
from gmm_cli.estimators.fit import Fit, Method
from gmm_cli.estimators.schemes import refit
from gmm_cli.inference.efficient import FAILURES, cause_of, kind_of_failure
from gmm_cli.inference.overidentification import j_test, overidentification
from gmm_cli.inference.restrictions.derived import delta_method
from gmm_cli.inference.restrictions.functions import Functions
from gmm_cli.inference.restrictions.statistics import wald_statistic
from gmm_cli.models.model import MomentModel

_DRAWS_PER_TASK = 20


class Draw(NamedTuple):
    """Of the parameters and then the derived quantities. A test that fails is NaN."""

    values: Array
    errors: Array
    statistics: dict[str, float]


@dataclass(frozen=True)
class Replication:
    """`walds` holds each test's restrictions and their value in the resampled world."""

    sample: Callable[[int], MomentModel]
    method: Method
    derived: Functions
    walds: Mapping[str, tuple[Functions, Array]]
    j_updates: Mapping[str, bool]

    def run(self, count: int, workers: Workers, label: str) -> tuple[list[Draw], Counter[str]]:
        """The draws that could be estimated, and the causes of the others' failure."""
        starts = range(0, count, _DRAWS_PER_TASK)
        tasks = [range(start, min(start + _DRAWS_PER_TASK, count)) for start in starts]
        outcomes = [outcome for batch in workers.map(self, tasks, label) for outcome in batch]
        failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
        return [outcome for outcome in outcomes if not isinstance(outcome, str)], failures

    def __call__(self, draws: range) -> list[Draw | str]:
        with np.errstate(all="ignore"):
            return [self._one(draw) for draw in draws]

    def _one(self, draw: int) -> Draw | str:
        try:
            fit = refit(self.sample(draw), self.method)
        except FAILURES as error:
            return kind_of_failure(cause_of(error))
        values, errors = delta_method(self.derived, fit)
        tests = overidentification(fit)
        tests |= {name: j_test(fit, update) for name, update in self.j_updates.items()}
        statistics = {name: _number(test["statistic"]) for name, test in tests.items()}
        statistics |= {name: _wald(*wald, fit) for name, wald in self.walds.items()}
        return Draw(
            np.append(fit.theta, values), np.append(fit.standard_errors, errors), statistics
        )


def _number(statistic: float | None) -> float:
    return np.nan if statistic is None else statistic


def _wald(restrictions: Functions, centre: Array, fit: Fit) -> float:
    try:
        return wald_statistic(restrictions, fit.theta, fit.variance, centre)
    except FAILURES:
        return np.nan
