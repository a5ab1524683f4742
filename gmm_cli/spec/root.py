"""The spec of one model."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field

from gmm_cli.spec.base import Section, Switch, Text, as_option
from gmm_cli.spec.bootstrap import BootstrapSpec
from gmm_cli.spec.covariance import CovarianceSpec
from gmm_cli.spec.data import DataSpec
from gmm_cli.spec.euler import EulerSpec
from gmm_cli.spec.linear import IvSpec, OlsSpec, SystemSpec
from gmm_cli.spec.nonlinear import CustomSpec, MleSpec, NlsSpec
from gmm_cli.spec.output import OutputSpec
from gmm_cli.spec.panel import PanelSpec
from gmm_cli.spec.selection import SelectionSpec
from gmm_cli.spec.sequential import SequentialSpec
from gmm_cli.spec.simulated import SimulatedSpec
from gmm_cli.spec.simulation import SimulationSpec
from gmm_cli.spec.tests import Request
from gmm_cli.spec.weighting import OptimizerSpec, WeightingSpec


def _with_template_name(value: Any) -> Any:
    if isinstance(value, dict) and "template" in value:
        return {**value, "template": as_option(value["template"])}
    return value


ModelSpec = Annotated[
    OlsSpec
    | IvSpec
    | SystemSpec
    | EulerSpec
    | PanelSpec
    | NlsSpec
    | MleSpec
    | CustomSpec
    | SequentialSpec
    | SimulatedSpec,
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
    bootstrap: Switch[BootstrapSpec] = None
    selection: SelectionSpec | None = None
    simulation: SimulationSpec | None = None
    sensitivity: bool = Field(False, description="Shows how each estimate rests on each moment.")
    output: OutputSpec = Field(default_factory=OutputSpec)

    def with_defaults(self) -> Self:
        """Fill in the defaults that depend on other sections."""
        template, weighting, data = self.model.template, self.weighting, self.data
        initial = "instruments" if self.model.has_instruments else "identity"
        if template == "sequential":
            initial = "stages"
            if "scheme" not in weighting.model_fields_set and not weighting.diagonal:
                weighting = weighting.model_copy(update={"scheme": "one_step"})
        if self.simulation and self.simulation.periods:
            keys = {"entity": data.entity or "entity", "time": data.time or "time"}
            data = data.model_copy(update=keys)
        corrected = template == "arellano_bond" and weighting.scheme == "two_step"
        return self.model_copy(
            update={
                "data": data,
                "weighting": weighting.model_copy(update={"initial": weighting.initial or initial}),
                "covariance": self.covariance.with_defaults(
                    "windmeijer" if corrected else "sandwich"
                ),
            }
        )
