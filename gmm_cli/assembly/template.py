"""The record that declares a template."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Literal

from gmm_cli.assembly.section import ModelSection

if TYPE_CHECKING:
    from gmm_cli.assembly.problem import Inputs, Problem
    from gmm_cli.assembly.starter.columns import Columns
    from gmm_cli.assembly.starter.draft import Draft


@dataclass(frozen=True)
class Template:
    """All that other code may know of a template.

    Every run reads every record, so the two modules that do the work are imported on use:
    `build` with `build(section, inputs)`, and `starter` with `draft(columns)` and
    `example(random)`.
    """

    package: str
    section: type[ModelSection]
    scheme: str = "two_step"
    """The default scheme, unless the spec asks for a diagonal weight."""
    initial: str | None = None
    """The default first weight, where it is neither the instruments' nor the identity."""
    own_weights: tuple[str, ...] = ()
    """The first weights that only this template can form, in `Problem.weights`."""
    two_step_form: str = "sandwich"
    """The default `covariance.form` after two steps."""
    units: Literal["rows", "entities"] = "rows"
    """What the moments are averaged over."""
    data_key: str | None = None
    """The key of `model` whose file is read in place of `data`: the model has no rows."""
    focus: tuple[str, ...] = ()
    """The parameters that a specification curve prefers."""

    def build(self, section: ModelSection, inputs: "Inputs") -> "Problem":
        return import_module(f"{self.package}.build").build(section, inputs)

    def draft(self, columns: "Columns") -> "Draft":
        return import_module(f"{self.package}.starter").draft(columns)

    def example_csv(self) -> str:
        from gmm_cli.assembly.starter.examples import example_csv

        return example_csv(import_module(f"{self.package}.starter").example)
