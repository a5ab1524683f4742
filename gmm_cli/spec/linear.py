"""The `model` sections of the linear templates."""

from typing import Literal

from pydantic import Field

from gmm_cli.spec.base import Section, Terms, Text
from gmm_cli.spec.model import ModelSection


class OlsSpec(ModelSection):
    """Least squares."""

    template: Literal["ols"]
    dependent: Text
    regressors: Terms = []
    instruments: Terms = Field([], description="Extra instruments: Cragg's estimator.")
    constant: bool = True
    absorb: Terms = Field([], description="Columns whose fixed effects are removed.")


class IvEquation(Section):
    """A linear equation with instruments."""

    dependent: Text
    exogenous: Terms = []
    endogenous: Terms = []
    instruments: Terms = Field([], description="The excluded instruments.")
    constant: bool = True


class IvSpec(IvEquation, ModelSection):
    """Linear instrumental variables."""

    template: Literal["iv"]
    absorb: Terms = Field([], description="Columns whose fixed effects are removed.")


class SystemSpec(ModelSection):
    """Several linear equations, estimated together."""

    template: Literal["system"]
    equations: dict[Text, IvEquation] = Field(min_length=1)
    equal: list[Terms] = Field([], description="Lists of parameters that share one value.")
