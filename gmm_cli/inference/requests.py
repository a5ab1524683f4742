"""All inference on a fit: what comes unasked, and what the spec requests."""

from collections.abc import Callable, Iterator
from functools import partial

from gmm_cli.core.errors import Fault, SpecError
from gmm_cli.core.findings import Findings
from gmm_cli.core.notes import Notes
from gmm_cli.core.workers import Workers
from gmm_cli.estimators.fit import Fit
from gmm_cli.inference.overidentification import overidentification
from gmm_cli.inference.weak.strength import diagnose
from gmm_cli.models.model import MomentModel
from gmm_cli.spec.root import Spec


def check_requests(spec: Spec, model: MomentModel) -> None:
    """Refuse, before fitting and all at once, requests that the model cannot meet."""
    faults: list[Fault] = []
    for check in _checks(spec, model):
        try:
            check()
        except SpecError as error:
            faults += [fault for fault in error.faults if fault not in faults]
    if faults:
        raise SpecError.of(faults)


def _checks(spec: Spec, model: MomentModel) -> Iterator[Callable[[], object]]:
    for name in spec.tests:
        from gmm_cli.inference.requested import check_test

        yield partial(check_test, name, spec, model)
    if spec.derived:
        from gmm_cli.inference.restrictions.reading import read_derived

        yield partial(read_derived, spec, model)
    if spec.bootstrap:
        from gmm_cli.inference.bootstrap.choice import bootstrap_type

        yield partial(bootstrap_type, spec, model)


def infer(spec: Spec, fit: Fit, workers: Workers, notes: Notes, strength: bool = True) -> Findings:
    """`strength` adds the diagnostics of identification."""
    findings = Findings(tests=overidentification(fit))
    findings.update(fit.estimate.findings)
    if strength:
        findings.update(diagnose(fit, notes))
    for name in spec.tests:
        from gmm_cli.inference.requested import check_name, run_test

        check_name(name, findings.tests)
        findings.tests[name] = run_test(name, spec, fit, notes)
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
