"""The `model` section of the `sequential` template."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gmm_cli.assembly.section import ModelSection, ParameterSpec, ResidualEquation
from gmm_cli.core.sections import Many, Section, Terms, Text


class Stage(Section):
    """A likelihood, a least-squares fit or moment conditions, given the earlier stages."""

    parameters: dict[Text, ParameterSpec] = Field(min_length=1)
    where: Text | None = Field(None, description="The rows that this stage uses; default: all.")
    loglik: Text | None = None
    dependent: Text | None = None
    function: Text | None = Field(None, description="Fitted to 'dependent' by least squares.")
    equations: Many[ResidualEquation] = []
    moments: Terms = []
    efficient: bool = Field(False, description="Weights the stage's moments in two steps.")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        has_moments = bool(self.equations or self.moments)
        kinds = bool(self.loglik) + bool(self.dependent) + has_moments
        if kinds != 1 or bool(self.dependent) != bool(self.function):
            raise ValueError(
                "Give 'loglik', or 'dependent' and 'function', or 'equations' and 'moments'."
            )
        if self.efficient and not has_moments:
            raise ValueError("'efficient' is for 'equations' and 'moments'. Remove it.")
        return self


class SequentialSpec(ModelSection):
    """Stages whose estimates enter the later ones."""

    template: Literal["sequential"]
    stages: dict[Text, Stage] = Field(min_length=2)
    let: dict[Text, Text] = Field({}, description="Named sub-expressions, in order.")

    @model_validator(mode="after")
    def _each_parameter_once(self) -> Self:
        names = [name for stage in self.stages.values() for name in stage.parameters]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Two stages estimate '{repeated[0]}'. List it in the first only.")
        return self
