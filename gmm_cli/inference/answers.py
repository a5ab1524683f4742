"""All inference on a fit: what comes unasked, and what the spec requests."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

from gmm_cli.core.errors import Fault, SpecError
from gmm_cli.core.findings import UNASKED_TESTS, Findings
from gmm_cli.core.notes import Notes
from gmm_cli.core.workers import Workers
from gmm_cli.estimators.fit import Fit
from gmm_cli.inference.catalogue import TEST_TYPES, TestType
from gmm_cli.inference.overidentification import overidentification
from gmm_cli.inference.requests import NamedTest, Requests
from gmm_cli.inference.weak.strength import identification_strength
from gmm_cli.models.model import MomentModel


def check_requests(requests: Requests, model: MomentModel) -> None:
    """Refuse, before fitting and all at once, requests that the model cannot meet."""
    faults: list[Fault] = []
    for check in _checks(requests, model):
        try:
            check()
        except SpecError as error:
            faults += [fault for fault in error.faults if fault not in faults]
    if faults:
        raise SpecError.of(faults)


def _checks(requests: Requests, model: MomentModel) -> Iterator[Callable[[], object]]:
    for kind, test in _tests(requests):
        yield partial(_check_name, test.name, UNASKED_TESTS)
        if kind.read:
            yield partial(kind.read, test, model)
    if requests.vocabulary.derived:
        from gmm_cli.inference.restrictions.reading import derived_functions

        yield partial(derived_functions, requests.vocabulary, model)
    if requests.bootstrap:
        from gmm_cli.inference.bootstrap.choice import bootstrap_type

        yield partial(bootstrap_type, requests.spec, model)


def _tests(requests: Requests) -> Iterator[tuple[TestType, NamedTest[Any]]]:
    for name, options in requests.tests.items():
        kind = TEST_TYPES[options.type]
        yield kind, NamedTest(name, options, kind.title, requests)


def _check_name(name: str, taken: Collection[str]) -> None:
    if name in taken:
        cause = f"'{name}' is the name of a test that comes unasked."
        raise SpecError(cause, "Give yours another name.", ("tests", name))


def infer(
    requests: Requests, fit: Fit, workers: Workers, notes: Notes, diagnostics: bool = True
) -> Findings:
    """Without `diagnostics`, J is all that comes unasked."""
    findings = Findings(tests=overidentification(fit))
    findings.update(fit.estimate.findings)
    if diagnostics:
        findings.update(identification_strength(fit, notes))
    for kind, test in _tests(requests):
        _check_name(test.name, findings.tests)
        findings.tests[test.name] = kind.run(test, fit, notes)
    if requests.vocabulary.derived:
        from gmm_cli.inference.restrictions.derived import derived_rows

        findings.derived |= derived_rows(requests, fit, notes)
    if requests.sensitivity:
        from gmm_cli.inference.sensitivity import sensitivity

        findings.details |= sensitivity(fit)
    if requests.bootstrap:
        from gmm_cli.inference.bootstrap.summary import add_bootstrap

        add_bootstrap(findings, requests.spec, fit, workers, notes)
    return findings
