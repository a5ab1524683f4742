"""The spec of one model."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field

from gmm_cli.spec.base import Section, Text, as_option
from gmm_cli.spec.bootstrap import OptionalBootstrap
from gmm_cli.spec.covariance import CovarianceSpec
from gmm_cli.spec.data import DataSpec
from gmm_cli.spec.euler import EulerSpec
from gmm_cli.spec.linear import IvSpec, OlsSpec, SystemSpec
from gmm_cli.spec.nonlinear import CustomSpec, MleSpec, NlsSpec
from gmm_cli.spec.output import OutputSpec
from gmm_cli.spec.panel import PanelSpec
from gmm_cli.spec.tests import Request
from gmm_cli.spec.weighting import OptimizerSpec, WeightingSpec


def _with_template_name(value: Any) -> Any:
    if isinstance(value, dict) and "template" in value:
        return {**value, "template": as_option(value["template"])}
    return value


ModelSpec = Annotated[
    OlsSpec | IvSpec | SystemSpec | EulerSpec | PanelSpec | NlsSpec | MleSpec | CustomSpec,
    Field(discriminator="template"),
    BeforeValidator(_with_template_name),
]


class Spec(Section):
    """One model: its data, moments, estimator, tests and outputs."""

    version: Literal[1] = 1
    name: Text = Field("model", description="Names the output files; default: the file's stem.")
    data: DataSpec = Field(default_factory=DataSpec)
    model: ModelSpec
    weighting: WeightingSpec = Field(default_factory=WeightingSpec)
    covariance: CovarianceSpec = Field(default_factory=CovarianceSpec)
    optimizer: OptimizerSpec = Field(default_factory=OptimizerSpec)
    tests: dict[Text, Request] = Field({}, description="Tests, each under a name of your own.")
    derived: dict[Text, Text] = Field({}, description="Functions of the parameters.")
    bootstrap: OptionalBootstrap = None
    sensitivity: bool = Field(False, description="Shows how each estimate rests on each moment.")
    output: OutputSpec = Field(default_factory=OutputSpec)

    def with_defaults(self) -> Self:
        """Fill in the defaults that depend on other sections."""
        initial = self.weighting.initial or (
            "instruments" if self.model.has_instruments else "identity"
        )
        corrected = self.model.template == "arellano_bond" and self.weighting.scheme == "two_step"
        return self.model_copy(
            update={
                "weighting": self.weighting.model_copy(update={"initial": initial}),
                "covariance": self.covariance.with_defaults(
                    "windmeijer" if corrected else "sandwich"
                ),
            }
        )
