"""The `iv` template, and the single linear equation that `ols` shares with it."""

from collections.abc import Mapping
from dataclasses import replace

from gmm_cli.core.errors import SpecError
from gmm_cli.core.parts import Parts
from gmm_cli.data.chunk import Chunk
from gmm_cli.data.sample import Sample
from gmm_cli.models.instrument_sets import InstrumentLayout
from gmm_cli.models.linear import LinearEquation, LinearEquations
from gmm_cli.models.model import IvLayout, Moment, MomentModel, Parameter
from gmm_cli.spec.linear import IvSpec
from gmm_cli.templates.design import Design
from gmm_cli.templates.linear_equation import EquationTerms
from gmm_cli.templates.problem import Inputs, Problem, row_counts, row_problem


def build(spec: IvSpec, inputs: Inputs) -> Problem:
    terms = EquationTerms.read(inputs.data.scope, spec, ("model",), spec.constant)
    return single_equation(terms, inputs)


def single_equation(terms: EquationTerms, inputs: Inputs) -> Problem:
    scope, fixed = inputs.data.scope, inputs.spec.model.fixed
    scope.raise_faults()
    scope.faults += terms.role_faults()
    sample = inputs.data.select(terms.required)
    terms = terms.expanded(sample)
    design = Design(terms.columns)
    chunks = sample.chunks(design.terms)
    held = {design.row(t): fixed[t.name] for t in terms.regressors if t.name in fixed}
    names = [term.name for term in terms.regressors if term.name in fixed]
    if held:
        chunks = _less_fixed_terms(chunks, design.row(terms.dependent), held)
    model = _model(terms, design, chunks, sample, inputs)
    problem = row_problem(model, sample, ["residual"])
    return replace(problem, dependent=terms.dependent.name, held=names)


def _less_fixed_terms(
    chunks: Parts[Chunk], dependent: int, held: Mapping[int, float]
) -> Parts[Chunk]:
    def subtract(chunk: Chunk) -> list[Chunk]:
        data = chunk.data.copy()
        data[dependent] -= list(held.values()) @ data[list(held)]
        return [replace(chunk, data=data)]

    return chunks.flat_map(subtract)


def _model(
    terms: EquationTerms, design: Design, chunks: Parts[Chunk], sample: Sample, inputs: Inputs
) -> MomentModel:
    """A regressor whose coefficient is fixed stays on as an instrument if it is exogenous."""
    fixed = inputs.spec.model.fixed
    if faults := terms.order_faults(sum(term.name in fixed for term in terms.regressors)):
        raise SpecError.of(faults)
    screened = terms.screened(chunks, design, sample.n_obs, inputs.notes)
    exogenous = {t.name: design.row(t) for t in terms.exogenous if t.name not in fixed}
    endogenous = {t.name: design.row(t) for t in terms.endogenous if t.name not in fixed}
    excluded = {t.name: design.row(t) for t in screened.kept if t.name not in exogenous}
    regressors, dependent = exogenous | endogenous, design.row(terms.dependent)
    equation = LinearEquation(dependent, list(regressors.values()), range(len(regressors)))
    layout = InstrumentLayout([screened.instruments])
    return MomentModel(
        LinearEquations([equation], layout),
        chunks,
        [Parameter(name) for name in regressors],
        [Moment(term.name, term.name) for term in screened.kept],
        row_counts(sample),
        layout.basis,
        is_linear=True,
        iv=IvLayout(dependent, exogenous, endogenous, excluded),
        singular_fix="Use fewer instruments",
    )
