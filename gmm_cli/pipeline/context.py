"""What a run is given besides the spec, and what it hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import field
from pathlib import Path
from typing import Any

from gmm_cli.core.processes import available_cores
from gmm_cli.core.records import record
from gmm_cli.core.result import Result
from gmm_cli.core.workers import InProcess, Workers
from gmm_cli.data.table import Source

Columns = Mapping[str, Sequence[Any]]


@record
class Context:
    folder: Path = Path()
    """Paths in the spec are relative to this."""
    source: Source | None = None
    """Data that replace `data.path`."""
    opened: dict[Any, Source] = field(default_factory=dict)
    """Files already opened, shared by the models of a batch."""
    workers: Workers = field(default_factory=InProcess)
    allow_python: bool = False
    allow_scheduler: bool = False
    show_progress: bool = False
    jobs: int = field(default_factory=available_cores)
    """The workers of a Dask cluster that is started here."""


@record
class Estimation:
    result: Result
    exports: Mapping[str, Columns]
    """The tables that `output.exports` asks for."""
