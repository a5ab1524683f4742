"""All inference on a fit: what comes unasked, and what the spec requests."""

from collections.abc import Callable, Iterator
from functools import partial

from gmm_cli.core.errors import Fault, SpecError
from gmm_cli.core.findings import Findings
from gmm_cli.core.notes import Notes
from gmm_cli.core.result import TestResult
from gmm_cli.core.workers import Workers
from gmm_cli.estimators.fit import Fit, Method
from gmm_cli.inference.overidentification import j_test, overidentification
from gmm_cli.inference.weak.strength import diagnose
from gmm_cli.models.model import MomentModel
from gmm_cli.spec.root import Spec
from gmm_cli.spec.tests import JTest, RestrictionTest
from gmm_cli.spec.weak import WeakTest

UNASKED = ("j", "sargan", "ar1", "ar2", "cragg_donald", "kleibergen_paap", "effective_f")


def check_requests(spec: Spec, model: MomentModel, method: Method) -> None:
    """Refuse, before fitting and all at once, requests that the model cannot meet."""
    faults: list[Fault] = []
    for check in _checks(spec, model, method):
        try:
            check()
        except SpecError as error:
            faults += [fault for fault in error.faults if fault not in faults]
    if faults:
        raise SpecError.of(faults)


def _checks(spec: Spec, model: MomentModel, method: Method) -> Iterator[Callable[[], object]]:
    for name in spec.tests:
        yield partial(_check_test, name, spec, model)
    if spec.derived:
        from gmm_cli.inference.restrictions.reading import read_derived

        yield partial(read_derived, spec, model)
    if spec.bootstrap:
        from gmm_cli.inference.bootstrap.choice import bootstrap_type

        yield partial(bootstrap_type, spec, model)
    if method.form == "misspecification":
        from gmm_cli.estimators.misspecification import check_misspecification

        yield partial(check_misspecification, model, method)


def _name_taken(name: str) -> SpecError:
    cause = f"'{name}' is the name of a test that comes unasked."
    return SpecError(cause, "Give yours another name.", ("tests", name))


def _check_test(name: str, spec: Spec, model: MomentModel) -> None:
    test = spec.tests[name]
    if name in UNASKED:
        raise _name_taken(name)
    if isinstance(test, WeakTest):
        from gmm_cli.inference.weak.requests import read_null

        read_null(name, test, model)
    elif isinstance(test, RestrictionTest):
        from gmm_cli.inference.restrictions.reading import read_restrictions

        read_restrictions(name, test, spec, model)
    elif not isinstance(test, JTest):
        from gmm_cli.inference.suspects import read_question

        read_question(name, test, model)


def _run_test(name: str, spec: Spec, fit: Fit, notes: Notes) -> TestResult:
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


def infer(spec: Spec, fit: Fit, workers: Workers, notes: Notes, strength: bool = True) -> Findings:
    """`strength` adds the diagnostics of identification."""
    findings = Findings(tests=overidentification(fit))
    findings.update(fit.estimate.findings)
    if strength:
        findings.update(diagnose(fit, notes))
    for name in spec.tests:
        if name in findings.tests:
            raise _name_taken(name)
        findings.tests[name] = _run_test(name, spec, fit, notes)
    if spec.derived:
        from gmm_cli.inference.restrictions.derived import derived_rows

        findings.derived |= derived_rows(spec, fit, notes)
    if spec.sensitivity:
        from gmm_cli.inference.sensitivity import sensitivity

        findings.details |= sensitivity(fit)
    if spec.bootstrap:
        from gmm_cli.inference.bootstrap.summary import add_bootstrap

        add_bootstrap(findings, spec, fit, workers, notes)
    return findings
