"""The `factor_model` template: each method starts from the same sample of returns."""

from gmm_cli.assembly.problem import Inputs, Problem
from gmm_cli.core.on_use import OnUse
from gmm_cli.templates.factor_model.section import FactorModelSpec


def build(spec: FactorModelSpec, inputs: Inputs) -> Problem:
    problem: Problem = OnUse(f"{__package__}.{spec.method}", "build")(spec, inputs)
    return problem
