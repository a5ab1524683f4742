"""The tables behind a result that users ask to have as files."""

import numpy as np

from gmm_cli.assembly.problem import Problem
from gmm_cli.core.arrays import Array, Columns
from gmm_cli.core.errors import SpecError
from gmm_cli.estimators.fit import Fit
from gmm_cli.models.model import MomentModel
from gmm_cli.spec.root import Spec


def check_exports(spec: Spec, model: MomentModel) -> None:
    wanted = spec.output.exports
    if "probabilities" in wanted and spec.weighting.scheme not in ("el", "et"):
        raise SpecError(
            "Implied probabilities come from the schemes el and et.",
            "Use one of them, or remove the export.",
            ("output", "exports"),
        )
    if "residuals" in wanted:
        model.chunks.gather("Exporting residuals")


def exports(spec: Spec, problem: Problem, fit: Fit) -> dict[str, Columns]:
    return {name: _export(name, problem, fit) for name in spec.output.exports}


def _export(name: str, problem: Problem, fit: Fit) -> Columns:
    basis = fit.model.to_named
    if name == "s":
        return _square(fit.model, basis @ fit.s @ basis.T)
    if name == "w":
        root = np.linalg.solve(basis.T, fit.estimate.last.weight.root.T)
        return _square(fit.model, root @ root.T)
    if name == "residuals":
        return problem.residuals(fit)
    return {**problem.unit_keys(fit), "probability": fit.estimate.unit_values[name].tolist()}


def _square(model: MomentModel, matrix: Array) -> Columns:
    names = [moment.name for moment in model.moments]
    return {"": names, **dict(zip(names, matrix.T.tolist(), strict=True))}
