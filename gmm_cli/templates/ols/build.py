"""The `ols` template: a linear equation whose regressors are all instruments."""

from gmm_cli.assembly.linear.equation import EquationTerms
from gmm_cli.assembly.linear.section import OlsSpec
from gmm_cli.assembly.linear.single import single_equation
from gmm_cli.assembly.problem import Inputs, Problem
from gmm_cli.expr.terms import CONSTANT


def build(spec: OlsSpec, inputs: Inputs) -> Problem:
    scope = inputs.data.scope
    terms = EquationTerms(
        scope.term(spec.dependent, ("model", "dependent")),
        [CONSTANT] * spec.has_constant + scope.terms(spec.regressors, ("model", "regressors")),
        [],
        scope.terms(spec.instruments, ("model", "instruments")),
        ("model",),
    )
    if not (spec.variance or spec.known_variance):
        return single_equation(spec, terms, inputs)
    from gmm_cli.assembly.linear.gls import VarianceModel

    return single_equation(spec, terms, inputs, VarianceModel.read(scope, spec))
