"""A request for a test that is valid under weak identification."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gmm_cli.core.sections import Section, Terms, Text


class WeakTest(Section):
    """A test that holds its size however weak the instruments are, and the set it implies."""

    type: Literal["anderson_rubin", "kleibergen", "clr"]
    parameters: Terms = Field(
        [], description="Default: those in 'at', or else the endogenous ones, or else all."
    )
    at: dict[Text, float] = Field(
        {}, description="The values under the null. Default: 0, or a nonlinear model's start."
    )
    invert: bool = Field(True, description="Also finds the set (one parameter) or region (two).")

    @model_validator(mode="after")
    def _each_once(self) -> Self:
        for name in self.parameters:
            if self.parameters.count(name) > 1:
                raise ValueError(f"The parameter '{name}' is listed twice. List it once.")
        return self
