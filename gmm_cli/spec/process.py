"""A random process: what the `simulation` section and the `simulated` template share."""

from typing import Any, Literal

from pydantic import Field, model_validator

from gmm_cli.spec.base import Option, Section, Text


class ShockSpec(Section):
    """Independent draws. A bare text is the distribution."""

    distribution: Text = Field(description="Such as normal, uniform(-1, 1) or student_t(5).")
    per: Option[Literal["row", "entity", "period"]] = "row"

    @model_validator(mode="before")
    @classmethod
    def _from_distribution(cls, value: Any) -> Any:
        return {"distribution": value} if isinstance(value, str) else value


class ProcessSpec(Section):
    shocks: dict[Text, ShockSpec] = Field(
        min_length=1, description="Name → distribution; z1..z5 names five."
    )
    variables: dict[Text, Text] = Field(
        {}, description="Name → an expression in shocks, earlier variables and lags of any."
    )
    initial: dict[Text, float] = Field({}, description="Values before the first period; default 0.")
    burn_in: int = Field(100, ge=0, le=100_000, description="Periods simulated and discarded.")
    seed: int = Field(0, ge=0)
