"""Results as text in each output format. Everything is made from the result alone."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from gmm_cli.core.errors import SpecError, suggest
from gmm_cli.core.result import Description, Result, SimulationResult
from gmm_cli.report import full
from gmm_cli.report.look import Look, Stars
from gmm_cli.report.plain import plain
from gmm_cli.report.table import Table
from gmm_cli.report.writers import text

if TYPE_CHECKING:
    from gmm_cli.core.summary import Summary

__all__ = [
    "EXTENSIONS",
    "plain",
    "render",
    "render_description",
    "render_export",
    "render_inline",
    "render_simulation",
    "render_simulation_tables",
    "render_summary",
    "render_sweep",
]

EXTENSIONS = {
    "text": ".txt",
    "markdown": ".md",
    "csv": ".csv",
    "latex": ".tex",
    "html": ".html",
    "docx": ".docx",
    "report": ".report.html",
}


def render(
    results: Sequence[Result],
    format: str,
    *,
    width: int | None = None,
    color: bool = False,
    digits: int | None = None,
    stars: Stars = None,
    stages: bool = False,
) -> str | bytes:
    """One result's table, or a column per result. Only `docx` gives bytes.

    `stages` adds columns for each IV model's first stages and reduced form.
    """
    look = Look.of(results, digits, stars)
    if format == "text" and len(results) == 1 and not stages:
        return text.write(full.full_tables(results[0], look), width, color)
    from gmm_cli.report.paper import table_of

    table = table_of(results, look, stages, flat=format == "csv")
    if format == "report":
        from gmm_cli.report.page import report_page

        return report_page(results, look, table if stages or len(results) > 1 else None)
    return _write(table, format, width, color, digits)


def render_inline(
    results: Sequence[Result],
    *,
    digits: int | None = None,
    stars: Stars = None,
    stages: bool = False,
) -> str:
    """The same table as a piece of HTML for a notebook."""
    from gmm_cli.report.paper import table_of
    from gmm_cli.report.writers import html

    return html.inline(table_of(results, Look.of(results, digits, stars), stages, flat=False))


def render_sweep(
    results: Sequence[Result],
    swept: Sequence[Mapping[str, Any]],
    format: str,
    *,
    width: int | None = None,
    color: bool = False,
    digits: int | None = None,
    stars: Stars = None,
) -> str | bytes:
    """A row per variant. `swept[i]` maps the swept keys to their values in `results[i]`."""
    look = Look.of(results, digits, stars)
    if format == "report":
        from gmm_cli.report.page import sweep_page

        return sweep_page(results, swept, look)
    from gmm_cli.report.sweep import sweep_table

    return _write(sweep_table(results, swept, look, format == "csv"), format, width, color, digits)


def render_summary(
    summaries: "Sequence[Summary]",
    format: str,
    *,
    width: int | None = None,
    color: bool = False,
    digits: int | None = None,
) -> str | bytes:
    """One table. Models that share a sample share their rows."""
    from gmm_cli.report.summary import summary_table

    table = summary_table(summaries, Look.of(summaries, digits), flat=format == "csv")
    return _write(table, format, width, color, digits)


def render_simulation(
    result: SimulationResult, width: int | None = None, color: bool = False
) -> str:
    from gmm_cli.report.simulation import simulation_tables

    look = Look.of_outputs([spec["output"] for spec in result["specs"].values()])
    heading = Table(f"{look.title or result['name']}: Monte Carlo", notes=look.notes)
    return text.write([heading, *simulation_tables(result, look).values()], width, color)


def render_simulation_tables(result: SimulationResult, format: str) -> dict[str, str | bytes]:
    """Each table on its own, by name."""
    from gmm_cli.report.simulation import simulation_tables

    look = Look.of_outputs([spec["output"] for spec in result["specs"].values()])
    tables = simulation_tables(result, look, flat=format == "csv")
    return {name: _write(table, format, None, False, None) for name, table in tables.items()}


def render_description(
    description: Description, width: int | None = None, color: bool = False
) -> str:
    return text.write(full.description_tables(description), width, color)


def render_export(columns: Mapping[str, Any]) -> str:
    """Columns of equal length (sequences or arrays) as CSV at full precision."""
    from gmm_cli.report.export import export_csv

    return export_csv(columns)


def _write(
    table: Table, format: str, width: int | None, color: bool, digits: int | None
) -> str | bytes:
    match format:
        case "text":
            return text.write([table], width, color)
        case "markdown":
            from gmm_cli.report.writers import markdown

            return markdown.write(table)
        case "csv":
            from gmm_cli.report.writers import csv

            return csv.write(table, digits)
        case "latex":
            from gmm_cli.report.writers import latex

            return latex.write(table)
        case "html" | "report":
            from gmm_cli.report.writers import html

            return html.write(table)
        case "docx":
            from gmm_cli.report.writers import docx

            return docx.write(table)
    raise SpecError(f"'{format}' is not a table format.", suggest(format, EXTENSIONS, "formats"))
