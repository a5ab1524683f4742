"""`gmm_cli.estimate` and `gmm_cli.estimate_all`."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gmm_cli.core.errors import GmmError, SpecError, listed
from gmm_cli.core.notes import unsilenced
from gmm_cli.pipeline.context import Context
from gmm_cli.spec.loading.load import LoadedSpec, load_mapping, load_specs
from gmm_cli.workflows.batch.tasks import estimation_of
from gmm_cli.workflows.failures import explained, located
from gmm_cli.workflows.notebook.arguments import as_path, wrong_argument
from gmm_cli.workflows.notebook.results import Estimated, Estimates

SpecArgument = str | os.PathLike[str] | Mapping[str, Any]
Functions = dict[str, Callable[..., Any]]
"""The callables of a spec, by the text that stands for each."""


class GmmWarning(UserWarning):
    """A warning in a result, such as weak instruments."""


def estimate(
    spec: SpecArgument,
    data: object = None,
    *,
    allow_python: bool = False,
    allow_scheduler: bool = False,
) -> Estimated:
    """Estimate one model, from a spec file or a mapping of the same shape. No file is written.

    `data` replaces the spec's `data.path`: a path, a pandas or polars data frame, any Arrow
    table, or a mapping of arrays. Faults raise a `GmmError`, and each of the result's warnings
    is issued as a `GmmWarning`.
    """
    models, functions = _loaded(spec, data)
    if len(models) > 1:
        raise SpecError(
            f"The spec holds {len(models)} models: {listed([m.spec.name for m in models])}.",
            "Use gmm_cli.estimate_all.",
        )
    return _estimated(models, functions, data, _consent(allow_python, allow_scheduler))[0]


def estimate_all(
    spec: SpecArgument,
    data: object = None,
    *,
    allow_python: bool = False,
    allow_scheduler: bool = False,
) -> Estimates:
    """Estimate every model of a spec's `models` and `sweep`, in order, as `estimate` does one."""
    return _estimated(*_loaded(spec, data), data, _consent(allow_python, allow_scheduler))


def _consent(allow_python: bool, allow_scheduler: bool) -> Context:
    for name, value in (("allow_python", allow_python), ("allow_scheduler", allow_scheduler)):
        # The text "false" is true.
        if isinstance(value, str):
            raise wrong_argument(name, value, "True or False")
    return Context(allow_python=allow_python, allow_scheduler=allow_scheduler)


def _is_path(data: object) -> bool:
    return isinstance(data, str | os.PathLike)


def _loaded(spec: SpecArgument, data: object) -> tuple[list[LoadedSpec], Functions]:
    path = as_path("data", data, "a path or a table") if _is_path(data) else None
    functions: Functions = {}
    if isinstance(spec, Mapping):
        return load_mapping(spec, Path(), data=path, functions=functions), functions
    wanted = "the path of a YAML spec, or a mapping"
    return load_specs(as_path("spec", spec, wanted), (), path), functions


def _estimated(
    models: Sequence[LoadedSpec], functions: Functions, data: object, context: Context
) -> Estimates:
    fits = Estimates()
    for model in models:
        function = functions.get(getattr(model.spec.model, "python", None) or "")
        try:
            fit = _fit(model, data, replace(context, folder=model.folder, function=function))
        except GmmError as error:
            # A fault in the caller's own function keeps its traceback.
            raise located(error, model) from error.__cause__ if function else None
        except Exception as error:
            raise located(explained(error), model) from error
        prefix = f"{model.spec.name}: " if len(models) > 1 else ""
        for warning in unsilenced(fit.result["warnings"]):
            message = f"{prefix}{warning['message']} [{warning['code']}]"
            warnings.warn(message, GmmWarning, stacklevel=3)
        fits.append(fit)
    return fits


def _fit(model: LoadedSpec, data: object, context: Context) -> Estimated:
    if data is not None and not _is_path(data):
        from gmm_cli.data.readers.in_memory import memory_source

        context = replace(context, source=memory_source(data, model.spec.data))
    estimation = estimation_of(model, context)
    return Estimated(estimation.result, estimation.exports, estimation.with_grids)
