"""The `custom` template: residual equations, raw moments, or a Python function."""

from dataclasses import replace

import numpy as np

from gmm_cli.assembly.formulas import Condition, Formulas
from gmm_cli.assembly.problem import Inputs, Problem, row_counts, row_problem
from gmm_cli.models.model import Moment, MomentModel
from gmm_cli.templates.custom.section import CustomSpec


def build(spec: CustomSpec, inputs: Inputs) -> Problem:
    formulas = Formulas(inputs, spec.parameters, spec.let)
    if spec.python:
        return _from_python(spec, spec.python, formulas)
    conditions = []
    for index, equation in enumerate(spec.equations):
        key = ("model", "equations", index)
        residual = formulas.term(equation.residual, (*key, "residual"))
        instruments = formulas.instruments(
            equation.instruments, (*key, "instruments"), equation.constant
        )
        conditions.append(Condition(equation.name or f"eq{index + 1}", residual.node, instruments))
    for index, source in enumerate(spec.moments):
        moment = formulas.term(source, ("model", "moments", index))
        conditions.append(Condition(moment.name, moment.node))
    return formulas.problem(conditions)[0]


def _from_python(spec: CustomSpec, reference: str, formulas: Formulas) -> Problem:
    from gmm_cli.models.python import PythonEquations, UserFunction, difference_scale

    inputs, scope = formulas.inputs, formulas.inputs.data.scope
    function = UserFunction.load(reference, inputs.folder, inputs.allow_python, ("model", "python"))
    terms = scope.terms(
        spec.columns or _columns_named_in(function.source, inputs), ("model", "columns")
    )
    sample = inputs.data.select(terms)
    terms = sample.expand(terms)
    if not spec.columns:
        inputs.notes.remark(f"The Python function gets {', '.join(t.name for t in terms)}.")
    chunks = sample.chunks(terms, whole=True)
    (chunk,) = chunks.gather("A Python function")
    start = np.array([parameter.start for parameter in formulas.parameters])
    equations = PythonEquations(
        function,
        [parameter.name for parameter in formulas.parameters],
        {word: spec.fixed[word] for word in formulas.held},
        [term.name for term in terms],
        scale=difference_scale(start),
    )
    with np.errstate(all="ignore"):
        names, _ = equations.named(chunk.data, start)
    model = MomentModel(
        replace(equations, n_moments=len(names)),
        chunks,
        formulas.parameters,
        [Moment(word, "", word) for word in names],
        row_counts(sample),
        has_raw_moments=True,
        has_exact_derivatives=False,
        needs_all_rows=True,
    )
    inputs.notes.remark("Derivatives of the Python function are finite differences.")
    return replace(row_problem(model, sample, names), held=formulas.held)


def _columns_named_in(source: str, inputs: Inputs) -> list[str]:
    """The columns whose names stand in quotes in the user's file."""
    columns = dict.fromkeys([*inputs.data.engine.names, *inputs.data.spec.derive])
    return [column for column in columns if f'"{column}"' in source or f"'{column}'" in source]
