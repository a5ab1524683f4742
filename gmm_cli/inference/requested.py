"""The entries of the `tests` section. Each kind of test is imported on use."""

from collections.abc import Collection

from gmm_cli.core.errors import SpecError
from gmm_cli.core.findings import UNASKED_TESTS
from gmm_cli.core.notes import Notes
from gmm_cli.core.result import TestResult
from gmm_cli.estimators.fit import Fit
from gmm_cli.inference.overidentification import j_test
from gmm_cli.inference.section import JTest, RestrictionTest
from gmm_cli.inference.weak.section import WeakTest
from gmm_cli.models.model import MomentModel
from gmm_cli.spec.root import Spec


def check_name(name: str, taken: Collection[str] = UNASKED_TESTS) -> None:
    if name in taken:
        cause = f"'{name}' is the name of a test that comes unasked."
        raise SpecError(cause, "Give yours another name.", ("tests", name))


def check_test(name: str, spec: Spec, model: MomentModel) -> None:
    test = spec.tests[name]
    check_name(name)
    if isinstance(test, WeakTest):
        from gmm_cli.inference.weak.requests import read_null

        read_null(name, test, model)
    elif isinstance(test, RestrictionTest):
        from gmm_cli.inference.restrictions.reading import read_restrictions

        read_restrictions(name, test, spec, model)
    elif not isinstance(test, JTest):
        from gmm_cli.inference.suspects import read_question

        read_question(name, test, model)


def run_test(name: str, spec: Spec, fit: Fit, notes: Notes) -> TestResult:
    test = spec.tests[name]
    if isinstance(test, WeakTest):
        from gmm_cli.inference.weak.requests import weak_test

        return weak_test(name, test, fit, spec.output.level, notes)
    if isinstance(test, RestrictionTest):
        from gmm_cli.inference.restrictions.statistics import restriction_test

        return restriction_test(name, test, spec, fit, notes)
    if isinstance(test, JTest):
        return j_test(fit, test.update)
    from gmm_cli.inference.suspects import read_question

    return read_question(name, test, fit.model).answer(fit)
