"""The single linear equation of `ols` and `iv`."""

from dataclasses import replace

from gmm_cli.assembly.linear.equation import EquationTerms
from gmm_cli.assembly.linear.rows import Rows, Treatment
from gmm_cli.assembly.linear.section import IvSpec, OlsSpec
from gmm_cli.assembly.problem import Inputs, Problem, row_problem
from gmm_cli.core.errors import SpecError
from gmm_cli.models.instrument_sets import InstrumentLayout
from gmm_cli.models.linear import LinearEquation, LinearEquations
from gmm_cli.models.model import Moment, MomentModel, Parameter


def single_equation(spec: IvSpec | OlsSpec, terms: EquationTerms, inputs: Inputs) -> Problem:
    if spec.always_observed:
        from gmm_cli.assembly.linear.incomplete_rows import incomplete_rows_problem

        return incomplete_rows_problem(spec, terms, inputs)
    scope = inputs.data.scope
    treatment = Treatment.read(scope, spec)
    scope.raise_faults()
    scope.faults += terms.role_faults()
    sample = inputs.data.select([*terms.required, *treatment.required])
    terms = terms.expanded(sample)
    held = [term.name for term in terms.regressors if term.name in spec.fixed]
    if faults := terms.order_faults(len(held)):
        raise SpecError.of(faults)
    rows = treatment.apply(sample, terms, spec.fixed, inputs.notes)
    problem = row_problem(_model(rows, len(held), inputs), sample, ["residual"])
    problem = replace(problem, dependent=terms.dependent.name, held=held)
    return problem if rows.gls is None else rows.gls.described(problem)


def _model(rows: Rows, held: int, inputs: Inputs) -> MomentModel:
    terms, design = rows.terms, rows.design
    screened = terms.screened(rows.chunks, design, rows.counts.units, inputs.notes, held=held)
    iv = terms.layout(design, screened, inputs.fixed)
    regressors = {**iv.exogenous, **iv.endogenous}
    equation = LinearEquation(iv.dependent, list(regressors.values()), range(len(regressors)))
    layout = InstrumentLayout([screened.instruments])
    return MomentModel(
        LinearEquations([equation], layout),
        rows.chunks,
        [Parameter(name) for name in regressors],
        [Moment(term.name, term.name) for term in screened.kept],
        rows.counts,
        layout.basis,
        is_linear=True,
        iv=iv,
        singular_fix="Use fewer instruments",
    )
