"""The spec of one model."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field

from gmm_cli.spec.base import Section, Text
from gmm_cli.spec.covariance import CovarianceSpec
from gmm_cli.spec.data import DataSpec
from gmm_cli.spec.deferred import Deferred
from gmm_cli.spec.output import OutputSpec
from gmm_cli.spec.weighting import OptimizerSpec, WeightingSpec

_TEMPLATES = {
    "ols": "linear:OlsSpec",
    "iv": "linear:IvSpec",
    "system": "linear:SystemSpec",
    "euler": "euler:EulerSpec",
    "arellano_bond": "panel:PanelSpec",
    "nls": "nonlinear:NlsSpec",
    "mle": "nonlinear:MleSpec",
    "custom": "nonlinear:CustomSpec",
}


def _template(value: Any) -> str | None:
    return _TEMPLATES.get(str(value.get("template"))) if isinstance(value, dict) else None


if TYPE_CHECKING:
    from gmm_cli.spec.sections import Bootstrap, Model, Selection, Simulation, Tests
else:
    Model = Annotated[Any, Deferred("sections:Model", _template)]
    Tests = Annotated[Any, Deferred("sections:Tests")]
    Bootstrap = Annotated[Any, Deferred("sections:Bootstrap")]
    Selection = Annotated[Any, Deferred("sections:Selection")]
    Simulation = Annotated[Any, Deferred("sections:Simulation")]


class Spec(Section):
    """One model: its data, moments, estimator, tests and outputs."""

    version: Literal[1] = 1
    name: Text = Field("model", description="Names the output files; default: the file's stem.")
    data: DataSpec = Field(default_factory=DataSpec)
    model: Model
    weighting: WeightingSpec = Field(default_factory=WeightingSpec)
    covariance: CovarianceSpec = Field(default_factory=CovarianceSpec)
    optimizer: OptimizerSpec = Field(default_factory=OptimizerSpec)
    tests: Tests = Field({}, description="Tests, each under a name of your own.")
    derived: dict[Text, Text] = Field({}, description="Functions of the parameters.")
    bootstrap: Bootstrap = None
    selection: Selection = None
    simulation: Simulation = None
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
