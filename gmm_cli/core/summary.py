"""The shape of what `gmm describe --json` prints."""

from typing import Any, NotRequired

from typing_extensions import TypedDict

from gmm_cli.core.result import Number, RunWarning, SampleSummary


class VariableSummary(TypedDict):
    n: int
    mean: Number
    sd: Number
    min: Number
    median: Number
    max: Number


class Summary(TypedDict):
    name: str
    sample: SampleSummary
    variables: dict[str, VariableSummary]
    notes: list[str]
    """What a table has to say of these numbers."""
    conventions: list[str]
    warnings: list[RunWarning]
    variable_labels: NotRequired[dict[str, str]]
    spec: dict[str, Any]
