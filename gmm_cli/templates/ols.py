"""The `ols` template: a linear equation whose regressors are all instruments."""

from gmm_cli.expr.terms import CONSTANT
from gmm_cli.spec.linear import OlsSpec
from gmm_cli.templates.iv import single_equation
from gmm_cli.templates.linear_equation import EquationTerms
from gmm_cli.templates.problem import Inputs, Problem


def build(spec: OlsSpec, inputs: Inputs) -> Problem:
    scope = inputs.data.scope
    terms = EquationTerms(
        scope.term(spec.dependent, ("model", "dependent")),
        [CONSTANT] * spec.has_constant + scope.terms(spec.regressors, ("model", "regressors")),
        [],
        scope.terms(spec.instruments, ("model", "instruments")),
        ("model",),
    )
    return single_equation(spec, terms, inputs)
