"""The request `break`: the spec is fitted on each side of a date, and the estimates compared."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import EstimationError, Fault, SpecError, listed
from gmm_cli.core.findings import chi2_test
from gmm_cli.core.notes import Notes
from gmm_cli.core.progress import Progress
from gmm_cli.core.result import TestResult
from gmm_cli.estimators.fit import Fit
from gmm_cli.estimators.freedom import FForm
from gmm_cli.inference.breaks.limit import sup_wald_p_value
from gmm_cli.inference.breaks.scan import scanned
from gmm_cli.inference.breaks.section import BreakTest
from gmm_cli.inference.breaks.timeline import Timeline
from gmm_cli.inference.efficient import FAILURES, cause_of, guarded
from gmm_cli.inference.names import resolve
from gmm_cli.inference.requests import NamedTest
from gmm_cli.inference.wald import quadratic, with_f
from gmm_cli.models.model import MomentModel

# Keeps 0.15 × 200, which is 30.000000000000004, from being rounded up.
_SLACK = 1e-9
# The scan stands if it gives the spec's own statistic to this share; else the spec is not its kind.
_AGREEMENT = 1e-7


@dataclass(frozen=True)
class Break:
    """A `split` is the number of periods on the first side."""

    timeline: Timeline
    splits: range
    parameters: Sequence[str]
    refit: Callable[[int, int], Fit]

    def sides(self, split: int) -> tuple[Fit, Fit]:
        codes = self.timeline.codes.tolist()
        return self._side("Before", split, codes[:split]), self._side("From", split, codes[split:])

    def _side(self, word: str, split: int, codes: Sequence[int]) -> Fit:
        try:
            fit = self.refit(codes[0], codes[-1])
            if lost := [name for name in self.parameters if name not in fit.model.names]:
                raise EstimationError(
                    f"The model has no {listed(lost, 3)}. Name the test's 'parameters'."
                )
        except FAILURES as error:
            date = self.timeline.spelled()[split]
            raise EstimationError(f"{word} {date}: {cause_of(error)}") from error
        return fit

    def statistic(self, sides: tuple[Fit, Fit]) -> float:
        """(θ₁ − θ₂)'(V₁ + V₂)⁻¹(θ₁ − θ₂) (Andrews and Fair 1988)."""
        (first, v_first), (second, v_second) = map(self._estimates, sides)
        return quadratic(first - second, v_first + v_second)

    def _estimates(self, fit: Fit) -> tuple[Array, Array]:
        rows = [fit.model.names.index(name) for name in self.parameters]
        return fit.theta[rows], fit.variance[np.ix_(rows, rows)]


def read(test: NamedTest[BreakTest], model: MomentModel) -> Break:
    options, sample, refit = test.options, test.requests.sample, test.requests.refit
    if sample is None or sample.time is None or refit is None:
        raise SpecError("A break test needs the rows' dates.", "Add data.time.", test.key)
    faults: list[Fault] = []
    key = (*test.key, "parameters")
    parameters = resolve(options.parameters, model.names, "parameter", key, faults) or model.names
    if faults:
        raise SpecError.of(faults)
    timeline = Timeline.of(sample)
    if options.at is not None:
        split = _split_at(options.at, timeline, test)
        return Break(timeline, range(split, split + 1), parameters, refit)
    if not model.chunks.in_memory:
        raise SpecError(
            "A search for the break fits the model twice for each date, and these data are "
            "partitioned.",
            "Give the date in 'at', or set data.engine to memory.",
            test.key,
        )
    least = math.ceil(options.trim * len(timeline) - _SLACK)
    return Break(timeline, range(least, len(timeline) - least + 1), parameters, refit)


def _split_at(typed: str, timeline: Timeline, test: NamedTest[BreakTest]) -> int:
    split, dates = timeline.count_before(typed), timeline.spelled()
    if split is not None and 0 < split < len(timeline):
        return split
    cause = f"'{typed}' is not a time." if split is None else f"{typed} leaves a side no rows."
    fix = f"The sample runs from {dates[0]} to {dates[-1]}: give a period after the first."
    raise SpecError(cause, fix, (*test.key, "at"))


def answer(test: NamedTest[BreakTest], fit: Fit, notes: Notes) -> TestResult:
    asked, options = read(test, fit.model), test.options
    label = test.title + (f" of {listed(options.parameters, 3)}" if options.parameters else "")
    if options.at is None:
        label += " at an unknown date"
        result = guarded(label, lambda: _largest(label, asked, test, fit))
    else:
        label += f" at {asked.timeline.spelled()[asked.splits[0]]}"
        result = guarded(label, lambda: _at_date(label, asked))
    if result["statistic"] is not None and fit.model.counts.clusters:
        said = "The sides are taken as independent, even where a cluster has rows on both."
        result["note"] = f"{result.get('note', '')} {said}".lstrip()
    return result


def _at_date(label: str, asked: Break) -> TestResult:
    first, second = sides = asked.sides(asked.splits[0])
    statistic = asked.statistic(sides)
    result = chi2_test(label, statistic, len(asked.parameters))
    result["at"] = asked.timeline.spelled()[asked.splits[0]]
    if first.method.small_sample and first.t_df and second.t_df:
        each = first.t_df, second.t_df
        df = min(each) if first.model.counts.clusters else sum(each)
        with_f(result, FForm(statistic / len(asked.parameters), df))
    return result


def _largest(label: str, asked: Break, test: NamedTest[BreakTest], fit: Fit) -> TestResult:
    """The largest statistic over the dates (Quandt 1960), with its limit (Andrews 1993)."""
    if not asked.splits:
        raise EstimationError(f"{len(asked.timeline)} period(s) leave no date to search.")
    path = _scanned_path(asked, fit, test)
    if path is None:
        path = _refitted_path(asked, Progress(test.title, len(asked.splits)))
    if np.isnan(path).all():
        asked.statistic(asked.sides(asked.splits[len(path) // 2]))  # raises the cause
    dates, best = asked.timeline.spelled()[asked.splits[0] :], int(np.nanargmax(path))
    df = len(asked.parameters)
    result: TestResult = {
        "label": label,
        "statistic": float(path[best]),
        "df": df,
        "p_value": sup_wald_p_value(float(path[best]), df, test.options.trim),
        "at": dates[best],
        "path": dict(zip(dates, path.tolist(), strict=False)),
    }
    if failed := np.count_nonzero(np.isnan(path)):
        result["note"] = (
            f"At {failed:,} of {len(path):,} dates a side could not be fitted, so the p-value "
            "may be too large."
        )
    return result


def _scanned_path(asked: Break, fit: Fit, test: NamedTest[BreakTest]) -> Array | None:
    """The closed form, where the spec's own fits confirm it at both ends and at the peak."""
    assert test.requests.method is not None
    with suppress(*FAILURES):
        starts = asked.timeline.codes[asked.splits]
        path = scanned(fit.model, test.requests.method, starts, asked.parameters)
        if path is not None and all(
            math.isclose(path[j], asked.statistic(asked.sides(asked.splits[j])), rel_tol=_AGREEMENT)
            for j in {0, int(path.argmax()), len(path) - 1}
        ):
            return path
    return None


def _refitted_path(asked: Break, progress: Progress) -> Array:
    path = np.full(len(asked.splits), np.nan)
    for index, split in enumerate(asked.splits):
        with suppress(*FAILURES):
            path[index] = asked.statistic(asked.sides(split))
        progress.advance()
    progress.erase()
    return path
