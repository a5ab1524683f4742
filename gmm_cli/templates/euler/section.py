"""The `model` section of the `euler` template."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gmm_cli.assembly.section import Conditional, ModelSection, ParameterSpec
from gmm_cli.core.sections import Terms, Text


class EulerSpec(Conditional, ModelSection):
    """Asset-pricing Euler equations."""

    template: Literal["euler"]
    consumption_growth: Text | None = Field(
        None, description="Gross growth from t−1 to t, on row t."
    )
    returns: Terms = Field([], description="Gross returns from t−1 to t, on row t.")
    excess_returns: Terms = Field([], description="Differences of two returns.")
    instruments: Terms = Field([], description="Known at t−1: lag them yourself.")
    constant: bool = True
    start: dict[Literal["beta", "gamma"], ParameterSpec] = {}
    discount_factor: Text | None = Field(None, description="Replaces beta * growth^(-gamma).")
    parameters: dict[Text, ParameterSpec] = Field({}, description="Of the discount factor.")
    let: dict[Text, Text] = Field({}, description="Named sub-expressions, in order.")
    hj_distance: bool | None = Field(
        None, description="The Hansen-Jagannathan distance; default: with that first weight."
    )

    @model_validator(mode="after")
    def _has_assets(self) -> Self:
        if not self.returns and not self.excess_returns:
            raise ValueError("There is no asset to price. Give 'returns' or 'excess_returns'.")
        if self.discount_factor and (self.start or not self.parameters):
            raise ValueError("A 'discount_factor' takes its start values from 'parameters'.")
        if not self.discount_factor and (self.parameters or self.let):
            raise ValueError("'parameters' and 'let' are for a 'discount_factor'. Use 'start'.")
        if not self.discount_factor and not self.consumption_growth:
            raise ValueError("Give 'consumption_growth', or a 'discount_factor' of your own.")
        return self
