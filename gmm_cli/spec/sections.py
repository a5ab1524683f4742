"""The types of the spec's deferred sections."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from gmm_cli.spec.base import Switch, Text, as_option
from gmm_cli.spec.bootstrap import BootstrapSpec
from gmm_cli.spec.euler import EulerSpec
from gmm_cli.spec.linear import IvSpec, OlsSpec, SystemSpec
from gmm_cli.spec.nonlinear import CustomSpec, MleSpec, NlsSpec
from gmm_cli.spec.panel import PanelSpec
from gmm_cli.spec.selection import SelectionSpec
from gmm_cli.spec.sequential import SequentialSpec
from gmm_cli.spec.simulated import SimulatedSpec
from gmm_cli.spec.simulation import SimulationSpec
from gmm_cli.spec.tests import Request


def _with_template_name(value: Any) -> Any:
    if isinstance(value, dict) and "template" in value:
        return {**value, "template": as_option(value["template"])}
    return value


Model = Annotated[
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
Tests = dict[Text, Request]
Bootstrap = Switch[BootstrapSpec]
Selection = SelectionSpec | None
Simulation = SimulationSpec | None
