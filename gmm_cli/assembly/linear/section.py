"""The `model` sections of the linear templates."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gmm_cli.assembly.section import Conditional, ModelSection
from gmm_cli.core.sections import Section, Terms, Text


class SingleEquation(ModelSection):
    """What `ols` and `iv` share."""

    constant: bool = True
    absorb: Terms = Field([], description="Columns whose fixed effects are removed; a#b is a pair.")
    always_observed: Terms = Field(
        [], description="Terms through which rows with values missing at random add precision."
    )

    @property
    def has_constant(self) -> bool:
        return self.constant and not self.absorb

    @model_validator(mode="after")
    def _absorbs_complete_rows(self) -> Self:
        if self.absorb and self.always_observed:
            raise ValueError(
                "Effects cannot be removed from incomplete rows, so 'absorb' does not go with "
                "'always_observed'. Write the effects as factor()."
            )
        return self


class _Regression(Section):
    dependent: Text
    regressors: Terms = []
    instruments: Terms = Field([], description="Extra instruments: Cragg's estimator.")


class OlsSpec(SingleEquation, _Regression):
    """Least squares."""

    template: Literal["ols"]
    known_variance: Text | None = Field(
        None, description="The error's variance, up to a factor: GLS."
    )
    variance: Terms = Field([], description="Terms of a model of the log variance: FGLS.")

    @model_validator(mode="after")
    def _one_way_of_weighting(self) -> Self:
        given = [
            key for key in ("known_variance", "variance", "always_observed") if getattr(self, key)
        ]
        if len(given) > 1:
            raise ValueError(f"'{given[0]}' does not go with '{given[1]}'. Keep one.")
        return self


class IvEquation(Section):
    """A linear equation with instruments."""

    dependent: Text
    exogenous: Terms = []
    endogenous: Terms = []
    instruments: Terms = Field([], description="The excluded instruments.")
    constant: bool = True


class IvSpec(Conditional, SingleEquation, IvEquation):
    """Linear instrumental variables."""

    template: Literal["iv"]
