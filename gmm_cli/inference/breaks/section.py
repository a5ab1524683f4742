"""A request for a test of a break."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gmm_cli.core.sections import Section, Terms, Text


class BreakTest(Section):
    """Whether the parameters are the same before some period and from it on."""

    type: Literal["break"]
    at: Text | None = Field(
        None, description="The second side's first period, such as 1980Q1; default: the best one."
    )
    trim: float = Field(
        0.15, ge=0.01, le=0.49, description="Without `at`: the least share of periods on a side."
    )
    parameters: Terms = Field([], description="Those that may change; default: all.")

    @model_validator(mode="after")
    def _trims_only_a_search(self) -> Self:
        if self.at is not None and self.trim != type(self).model_fields["trim"].default:
            raise ValueError("'trim' limits the search for a date, and 'at' gives one. Remove one.")
        return self
