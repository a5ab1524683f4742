"""`gmm_cli.estimate`, for notebooks and scripts."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gmm_cli.core.errors import GmmError, SpecError, listed
from gmm_cli.core.notes import unsilenced
from gmm_cli.core.result import Result
from gmm_cli.pipeline.context import Context
from gmm_cli.spec.loading.load import LoadedSpec, load_mapping, load_specs
from gmm_cli.workflows.batch.tasks import estimation_of
from gmm_cli.workflows.failures import located

if TYPE_CHECKING:
    from pandas import DataFrame

    from gmm_cli.core.arrays import Columns


class GmmWarning(UserWarning):
    """A warning in a result, such as weak instruments."""


@dataclass(frozen=True, repr=False)
class Estimated:
    """An estimated model. It prints as its table."""

    result: Result
    """What `gmm estimate --json` prints."""
    _exports: "Mapping[str, Columns]"

    @property
    def parameters(self) -> "DataFrame":
        """A row per parameter: estimate, std_error, statistic, p_value, ci_lower, ci_upper."""
        import pandas

        return pandas.DataFrame.from_dict(self.result["parameters"], orient="index", dtype=float)

    @property
    def covariance(self) -> "DataFrame":
        """The covariance matrix of the estimates."""
        import pandas

        names = list(self.result["parameters"])
        return pandas.DataFrame(self.result["covariance"]["matrix"], names, names, dtype=float)

    @property
    def exports(self) -> "dict[str, DataFrame]":
        """The tables that `output.exports` asks for."""
        import pandas

        return {name: pandas.DataFrame(dict(columns)) for name, columns in self._exports.items()}

    def __repr__(self) -> str:
        return self._table("text")

    def _repr_html_(self) -> str:
        return self._table("html")

    def _table(self, format: str) -> str:
        from gmm_cli.report.render import render

        return str(render([self.result], format))


def estimate(
    spec: str | os.PathLike[str] | Mapping[str, Any],
    data: "DataFrame | str | os.PathLike[str] | None" = None,
    *,
    allow_python: bool = False,
    allow_scheduler: bool = False,
) -> Estimated:
    """Estimate one model, from a spec file or a mapping of the same shape. No file is written.

    `data` replaces the spec's `data.path`. Faults raise a `GmmError`, and each of the result's
    warnings is issued as a `GmmWarning`.
    """
    source, path = None, None
    if isinstance(data, str | os.PathLike):
        path = Path(data)
    elif data is not None:
        from gmm_cli.data.readers.in_memory import frame_source

        source = frame_source(data)
    model = _one_model(spec, path)
    context = Context(
        model.folder, source=source, allow_python=allow_python, allow_scheduler=allow_scheduler
    )
    try:
        estimation = estimation_of(model, context)
    except GmmError as error:
        raise located(error, model) from None
    for warning in unsilenced(estimation.result["warnings"]):
        warnings.warn(f"{warning['message']} [{warning['code']}]", GmmWarning, stacklevel=2)
    return Estimated(estimation.result, estimation.exports)


def _one_model(spec: str | os.PathLike[str] | Mapping[str, Any], data: Path | None) -> LoadedSpec:
    if isinstance(spec, Mapping):
        models = load_mapping(spec if data is None else _with_path(spec, data), Path())
    else:
        models = load_specs(Path(spec), (), data)
    if len(models) > 1:
        raise SpecError(
            f"The spec holds {len(models)} models: {listed([m.spec.name for m in models])}.",
            "Pass one at a time, or run `gmm estimate`.",
        )
    return models[0]


def _with_path(spec: Mapping[str, Any], path: Path) -> dict[str, Any]:
    section = spec.get("data")
    kept = section if isinstance(section, Mapping) else {}
    return {**spec, "data": {**kept, "path": str(path)}}
