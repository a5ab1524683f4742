"""The `nls` template."""

from dataclasses import replace

from gmm_cli.assembly.formulas import Condition, Formulas
from gmm_cli.assembly.problem import Inputs, Problem
from gmm_cli.core.errors import SpecError
from gmm_cli.expr.tree import call
from gmm_cli.templates.nls.section import NlsSpec


def build(spec: NlsSpec, inputs: Inputs) -> Problem:
    formulas = Formulas(inputs, spec.parameters, spec.let)
    dependent = inputs.data.scope.term(spec.dependent, ("model", "dependent"))
    residual = call("-", dependent.node, formulas.term(spec.function, ("model", "function")).node)
    if spec.instruments:
        instruments = formulas.instruments(
            spec.instruments, ("model", "instruments"), spec.constant
        )
        problem, _ = formulas.problem([Condition("residual", residual, instruments)])
        return replace(problem, dependent=dependent.name)
    if not spec.constant:
        raise SpecError(
            "'constant' is about the instruments, and none are given.",
            "Remove it. The function has an intercept only if you write one.",
            ("model", "constant"),
        )
    problem = formulas.least_squares(residual)
    return replace(problem, dependent=dependent.name, title="Nonlinear least squares")
