"""The `bootstrap` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from gmm_cli.core.sections import Option, Section, as_option

Resampling = Literal["auto", "pairs", "cluster", "block", "wild"]
WildWeights = Literal["rademacher", "webb", "mammen"]


def _type_name(value: Any) -> Any:
    name = as_option(value)
    return "wild" if name == "wild_cluster" else name


class BootstrapSpec(Section):
    """Resampling. A bare name is the type, and a bare number the draws."""

    type: Annotated[Resampling, BeforeValidator(_type_name)] = Field(
        "auto", description="'auto' follows the covariance: pairs, cluster or block."
    )
    draws: int = Field(999, ge=19, le=1_000_000, description="The samples drawn.")
    seed: int = Field(0, ge=0, description="The same seed gives the same draws.")
    interval: Option[Literal["equal_tailed", "symmetric"]] = Field(
        "equal_tailed", description="The shape of percentile-t intervals."
    )
    block_length: int | None = Field(None, ge=1, description="Periods per block.")
    weights: Option[WildWeights] | None = Field(None, description="The wild multipliers.")

    @model_validator(mode="before")
    @classmethod
    def _imply_type(cls, value: Any) -> Any:
        if value is True:
            return {}
        if isinstance(value, str | int):
            return {"type" if isinstance(value, str) else "draws": value}
        if isinstance(value, dict) and "type" not in value:
            if value.get("block_length") is not None:
                return {**value, "type": "block"}
            if value.get("weights") is not None:
                return {**value, "type": "wild"}
        return value

    @model_validator(mode="after")
    def _keys_fit_the_type(self) -> Self:
        for key, owner in (("block_length", "block"), ("weights", "wild")):
            if getattr(self, key) is not None and self.type != owner:
                raise ValueError(f"'{key}' is for the type '{owner}'. Remove it, or use that type.")
        return self
