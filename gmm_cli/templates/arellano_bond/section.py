"""The `model` section of the `arellano_bond` template."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from gmm_cli.assembly.section import ModelSection
from gmm_cli.core.limits import MAX_LAG
from gmm_cli.core.sections import Many, Option, Section, Terms, Text

Placement = Literal["both", "transformed", "levels", "separate"]


def _lag_range(value: Any) -> str:
    """`2..`, `2..4`, a single lag or a pair, in the first of these forms."""
    text = "..".join(map(str, value)) if isinstance(value, list) else str(value)
    found = re.fullmatch(r"(\d{1,9})(\.\.(\d{0,9}))?", text.replace(" ", ""))
    if not found:
        raise ValueError(f"'{text[:40]}' is no range of lags. Write 2.. or 2..4.")
    first, last = int(found[1]), found[3] if found[2] else found[1]
    if max(first, int(last or 0)) > MAX_LAG:
        raise ValueError(f"Lags go up to {MAX_LAG}. Write {first}.. for all that there are.")
    if last and int(last) < first:
        raise ValueError("The range runs backwards. Put the smaller lag first.")
    return f"{first}..{last}"


class _Instrument(Section):
    variable: Text

    @model_validator(mode="before")
    @classmethod
    def _from_variable(cls, value: Any) -> Any:
        return {"variable": value} if isinstance(value, str) else value


class GmmInstrument(_Instrument):
    """Lags of a variable, with a column for each period and lag."""

    lags: Annotated[str, BeforeValidator(_lag_range)] = "2.."
    collapse: bool | None = Field(None, description="One column per lag; default model.collapse.")
    equations: Option[Literal["both", "transformed", "levels"]] = "both"

    @property
    def lag_range(self) -> tuple[int, int | None]:
        first, last = self.lags.split("..")
        return int(first), int(last) if last else None


class OrdinaryInstrument(_Instrument):
    """One column, transformed like the regressors."""

    equations: Option[Placement] | None = Field(None, description="Default instrument_equations.")


class PanelSpec(ModelSection):
    """Dynamic panel GMM."""

    template: Literal["arellano_bond"]
    dependent: Text
    regressors: Terms = []
    gmm_instruments: Many[GmmInstrument] | None = Field(
        None, description="Default: the dependent variable, lags 2 and up."
    )
    endogenous: Terms = Field([], description="Regressors instrumented by lags 2 and up.")
    predetermined: Terms = Field([], description="Regressors instrumented by lags 1 and up.")
    instruments: Many[OrdinaryInstrument] | None = Field(
        None, description="Default: the regressors built on no GMM variable."
    )
    collapse: bool = Field(False, description="One column per lag in every GMM-style group.")
    max_lag: int | None = Field(None, ge=0, le=MAX_LAG, description="Ends open ranges of lags.")
    time_effects: bool = False
    constant: bool | None = Field(None, description="Default: true with levels, else false.")
    transform: Option[Literal["difference", "orthogonal", "long_difference"]] = "difference"
    residual_iterations: int = Field(
        3, ge=0, le=20, description="Rounds of residual instruments, for long differences."
    )
    levels: bool = Field(False, description="Adds the level equations: system GMM.")
    h: Option[Literal["full", "block_diagonal", "identity"]] = Field(
        "full", description="The errors' covariance behind the first weight."
    )
    instrument_equations: Option[Placement] = Field(
        "both", description="The equations that ordinary instruments enter."
    )
    time_effect_equations: Option[Placement] = Field(
        "both", description="The equations that time dummies instrument."
    )
    nonlinear_moments: bool = Field(False, description="Adds Ahn and Schmidt's moments.")
    homoskedastic_moments: bool = Field(False, description="Adds those of a constant variance.")
    ar_order: int = Field(2, ge=0, le=MAX_LAG, description="AR tests up to this order.")

    @model_validator(mode="after")
    def _options_go_together(self) -> Self:
        is_long = self.transform == "long_difference"
        placed: list[GmmInstrument | OrdinaryInstrument]
        placed = [*(self.gmm_instruments or []), *(self.instruments or [])]
        placements = {self.instrument_equations, *(item.equations for item in placed)}
        conflicts = {
            "A constant is differenced away. Remove it, or set 'levels: true'.": (
                self.constant and not self.levels
            ),
            "There are no level equations for an instrument to enter. Set 'levels: true'.": (
                "levels" in {*placements, self.time_effect_equations} and not self.levels
            ),
            "The level moments imply Ahn and Schmidt's. Keep 'levels' or 'nonlinear_moments'.": (
                self.levels and self.nonlinear_moments
            ),
            "'homoskedastic_moments' extends 'nonlinear_moments'. Turn that on too.": (
                self.homoskedastic_moments and not self.nonlinear_moments
            ),
            "Long differences bring their own residual moments. Use another transform with "
            "'levels' or 'nonlinear_moments'.": is_long and (self.levels or self.nonlinear_moments),
            "'residual_iterations' is for 'transform: long_difference'. Remove it.": (
                self.residual_iterations != 3 and not is_long
            ),
        }
        for message, applies in conflicts.items():
            if applies:
                raise ValueError(message)
        return self
