"""The `model` sections of the templates written in expressions."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gmm_cli.spec.base import Many, Section, Terms, Text
from gmm_cli.spec.model import Conditional, ModelSection, ParameterSpec


class ExpressionModel(ModelSection):
    parameters: dict[Text, ParameterSpec] = Field(min_length=1)
    let: dict[Text, Text] = Field({}, description="Named sub-expressions, in order.")


class NlsSpec(Conditional, ExpressionModel):
    """Nonlinear least squares, or nonlinear IV when instruments are given."""

    template: Literal["nls"]
    dependent: Text
    function: Text
    instruments: Terms = Field([], description="Used in place of the function's gradient.")
    constant: bool = Field(True, description="Adds a constant to the given instruments.")

    @property
    def has_instruments(self) -> bool:
        return bool(self.instruments)


class MleSpec(ExpressionModel):
    """Maximum likelihood: the moments are the scores."""

    template: Literal["mle"]
    loglik: Text = Field(description="One row's log-likelihood.")

    @property
    def has_instruments(self) -> bool:
        return False


class ResidualEquation(Section):
    """A residual that is uncorrelated with each instrument."""

    residual: Text
    name: Text | None = Field(None, description="Labels its moments; default eq1, eq2, ...")
    instruments: Terms = []
    constant: bool = True

    @model_validator(mode="after")
    def _has_an_instrument(self) -> Self:
        if not self.instruments and not self.constant:
            raise ValueError("The equation has no instrument. List some, or keep the constant.")
        return self


class CustomSpec(Conditional, ExpressionModel):
    """Any moment conditions."""

    template: Literal["custom"]
    equations: Many[ResidualEquation] = []
    moments: Terms = Field([], description="Expressions whose mean is zero.")
    python: str | None = Field(None, description="file.py:function; needs --allow-python.")
    columns: Terms = Field([], description="What 'python' gets; default: those that it names.")

    @property
    def has_instruments(self) -> bool:
        return bool(self.equations)

    @model_validator(mode="after")
    def _one_source_of_moments(self) -> Self:
        if self.python and (self.equations or self.moments or self.let):
            raise ValueError("'python' replaces 'equations', 'moments' and 'let'. Keep one kind.")
        if self.columns and not self.python:
            raise ValueError("'columns' lists what a Python function gets. Add 'python'.")
        if not (self.python or self.equations or self.moments):
            raise ValueError("The model has no moments. Give 'equations', 'moments' or 'python'.")
        return self
