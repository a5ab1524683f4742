"""The `model` section of the `euler` template."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gmm_cli.spec.base import Terms, Text
from gmm_cli.spec.model import ModelSection, ParameterSpec


class EulerSpec(ModelSection):
    """Asset-pricing Euler equations."""

    template: Literal["euler"]
    consumption_growth: Text = Field(description="Gross growth from t−1 to t, on row t.")
    returns: Terms = Field([], description="Gross returns from t−1 to t, on row t.")
    excess_returns: Terms = Field([], description="Differences of two returns.")
    instruments: Terms = Field([], description="Known at t−1: lag them yourself.")
    constant: bool = True
    start: dict[Literal["beta", "gamma"], ParameterSpec] = {}

    @model_validator(mode="after")
    def _has_assets(self) -> Self:
        if not self.returns and not self.excess_returns:
            raise ValueError("There is no asset to price. Give 'returns' or 'excess_returns'.")
        return self
