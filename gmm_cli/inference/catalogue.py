"""The types of test that a spec can ask for, each declared once."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gmm_cli.core.notes import Notes
from gmm_cli.core.on_use import OnUse
from gmm_cli.core.result import TestResult
from gmm_cli.core.sections import Section
from gmm_cli.estimators.fit import Fit
from gmm_cli.inference.breaks.section import BreakTest
from gmm_cli.inference.requests import NamedTest
from gmm_cli.inference.section import CTest, EndogeneityTest, HausmanTest, JTest, RestrictionTest
from gmm_cli.inference.weak.section import WeakTest
from gmm_cli.models.model import MomentModel


class TestType(NamedTuple):
    request: type[Section]
    title: str
    """Opens the test's label."""
    needs: str
    """What a model must have for it, in the manual's words."""
    read: Callable[[NamedTest[Any], MomentModel], object] | None
    """Refuses, before any fitting, a request that the model cannot meet."""
    run: Callable[[NamedTest[Any], Fit, Notes], TestResult]
    needs_rows: bool = False
    """It takes more from the data than the moments and their covariance."""


def _in(module: str, function: str) -> OnUse:
    return OnUse(f"{__package__}.{module}", function)


def _restriction(title: str, needs: str, function: str) -> TestType:
    read, run = _in("restrictions.statistics", "read"), _in("restrictions.statistics", function)
    return TestType(RestrictionTest, title, needs, read, run)


def _subset(request: type[Section], title: str, needs: str) -> TestType:
    return TestType(request, title, needs, _in("suspects", "read"), _in("suspects", "answer"))


def _robust(title: str, needs: str, function: str, needs_rows: bool = True) -> TestType:
    read, run = _in("weak.robust_sets", "read_null"), _in("weak.robust_sets", function)
    return TestType(WeakTest, title, needs, read, run, needs_rows)


TEST_TYPES = {
    "j": TestType(JTest, "Hansen's J", "Spare moments", None, _in("overidentification", "answer")),
    "wald": _restriction("Wald test", "Any model", "wald"),
    "distance": _restriction("Distance test", "An invertible S", "distance"),
    "lm": _restriction("LM test", "An invertible S", "lagrange_multiplier"),
    "c": _subset(CTest, "C test", "Spare moments"),
    "endogeneity": _subset(EndogeneityTest, "Endogeneity test", "Linear equations"),
    "hausman": _subset(HausmanTest, "Hausman test", "Spare moments, or linear equations"),
    "anderson_rubin": _robust("Anderson-Rubin test", "An invertible S", "anderson_rubin", False),
    "kleibergen": _robust("Kleibergen's K test", "Rows of data", "kleibergen"),
    "clr": _robust("CLR test", "Rows of data", "conditional_likelihood_ratio"),
    "break": TestType(
        BreakTest,
        "Break test",
        "A time column",
        _in("breaks.statistic", "read"),
        _in("breaks.statistic", "answer"),
        needs_rows=True,
    ),
}
