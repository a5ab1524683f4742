"""The parts of a spec that inference needs, gathered from their sections."""

from gmm_cli.inference.requests import Requests, Vocabulary
from gmm_cli.pipeline.prepare import Prepared
from gmm_cli.spec.root import Spec


def vocabulary_of(spec: Spec) -> Vocabulary:
    return Vocabulary(
        tuple(spec.model.fixed.items()),
        tuple(map(tuple, getattr(spec.model, "equal", ()))),
        tuple(getattr(spec.model, "let", {}).items()),
        tuple(spec.derived.items()),
    )


def requests_of(prepared: Prepared) -> Requests:
    spec = prepared.spec
    return Requests(
        level=spec.output.level,
        vocabulary=vocabulary_of(spec),
        tests=spec.tests,
        sensitivity=spec.sensitivity,
        bootstrap=spec.bootstrap,
        spec=spec,
    )
