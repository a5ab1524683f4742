"""The contents of the files that a model or a sweep asks for."""

from collections.abc import Sequence
from pathlib import Path

from gmm_cli.core.errors import SpecError
from gmm_cli.core.result import Result, SimulationResult
from gmm_cli.pipeline.context import Estimation
from gmm_cli.spec.loading.load import LoadedSpec
from gmm_cli.spec.output import OutputSpec
from gmm_cli.workflows.files.destination import Files
from gmm_cli.workflows.files.stored import json_file


def model_files(estimation: Estimation, output: OutputSpec) -> Files:
    """`NAME.json` and `NAME.txt` are always written; `output` adds to them."""
    from gmm_cli.report.render import EXTENSIONS, render, render_export

    result = estimation.result
    files: dict[str, str | bytes] = {".json": json_file(result)}
    for format in table_formats(output.formats):
        files[EXTENSIONS[format]] = render([result], format)
    for name, columns in estimation.exports.items():
        files[f".{name}.csv"] = render_export(columns)
    for kind in output.plots:
        from gmm_cli.report.plots import plot_files

        for name, content in plot_files(result, kind).items():
            files[f".{name}.{kind}"] = content
    return files


def sweep_files(models: Sequence[LoadedSpec], results: Sequence[Result]) -> Files:
    """One table in each format, the specification curve, and the bands of a swept number."""
    from gmm_cli.report.plots import band_files, specification_curve
    from gmm_cli.report.render import EXTENSIONS, render_sweep

    output, swept = models[0].spec.output, [dict(model.sweep) for model in models]
    files: dict[str, str | bytes] = {}
    for format in table_formats(output.formats):
        files[EXTENSIONS[format]] = render_sweep(results, swept, format)
    for kind in output.plots or ["svg"]:
        files[f".curve.{kind}"] = specification_curve(results, swept, kind)
        for name, content in band_files(results, swept, kind).items():
            files[f".{name}.{kind}"] = content
    return files


def simulation_files(result: SimulationResult, output: OutputSpec) -> Files:
    from gmm_cli.report.render import EXTENSIONS, render_simulation, render_simulation_tables

    files: dict[str, str | bytes] = {".json": json_file(result), ".txt": render_simulation(result)}
    for format in table_formats(output.formats)[1:]:
        for name, content in render_simulation_tables(result, format).items():
            files[f".{name}{EXTENSIONS[format]}"] = content
    return files


def table_formats(asked: Sequence[str]) -> list[str]:
    return [format for format in dict.fromkeys(["text", *asked]) if format != "json"]


def format_of(path: Path) -> str:
    """By the longest suffix that fits, so that `.report.html` is not `.html`."""
    from gmm_cli.report.render import EXTENSIONS

    for format in sorted(EXTENSIONS, key=lambda format: -len(EXTENSIONS[format])):
        if f".{path.name}".lower().endswith(EXTENSIONS[format]):
            return format
    known = ", ".join(EXTENSIONS.values())
    raise SpecError(f"{path}: The suffix names no format.", f"Use --format, or one of {known}.")
