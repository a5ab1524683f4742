"""The `selection` section."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from gmm_cli.core.sections import Many, Option, Section, Terms, Text
from gmm_cli.templates.arellano_bond.section import GmmInstrument


class InstrumentSet(Section):
    """Instruments that are added or left out together. A bare list is the instruments."""

    instruments: Terms = []
    gmm_instruments: Many[GmmInstrument] = []
    equations: Terms = Field([], description="The equations that get them; default: all.")

    @model_validator(mode="before")
    @classmethod
    def _from_instruments(cls, value: Any) -> Any:
        return {"instruments": value} if isinstance(value, str | list) else value

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if not self.instruments and not self.gmm_instruments:
            raise ValueError("The set is empty. List its instruments.")
        return self


class SelectionSpec(Section):
    """Chooses which sets to add to the model's own instruments (Andrews 1999)."""

    sets: dict[Text, InstrumentSet] = Field(min_length=1, max_length=10)
    criterion: Option[Literal["bic", "aic", "hq", "upward", "downward"]] = Field(
        "bic", description="The one whose choice is estimated."
    )
    significance: float = Field(0.05, gt=0, lt=1, description="Of upward and downward testing.")
