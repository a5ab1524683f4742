"""The report: one HTML file with tables, findings and plots."""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import replace

import yaml

from gmm_cli.core.result import Result
from gmm_cli.report import full, notes
from gmm_cli.report.facts import has_rows
from gmm_cli.report.look import Look
from gmm_cli.report.plots import charts_of
from gmm_cli.report.plots.bands import bands
from gmm_cli.report.plots.canvas import Chart, image
from gmm_cli.report.plots.estimates import coefficients
from gmm_cli.report.plots.specification import curve, plotted_terms
from gmm_cli.report.sweep import Swept, sweep_table
from gmm_cli.report.table import Table
from gmm_cli.report.verdicts import findings
from gmm_cli.report.writers.html import document, element, escape, fragment

_MOST_CURVES = 4


def report_page(results: Sequence[Result], look: Look, comparison: Table | None) -> str:
    if comparison is not None:
        return _comparison_page(results, look, comparison)
    (result,) = results
    title = look.title or look.label(result["name"])
    figures = _figures(charts_of(result, look))
    body = [
        element("h1", title),
        element("p", f"{notes.sentence(result['method'])} {full.summary(result, look)}", "lead"),
        element("h2", "Estimates"),
        *map(fragment, full.estimate_tables(result, look)),
        element("h2", "Diagnostics"),
        *_findings(result, look),
        *([element("h2", "Plots"), *figures] if figures else []),
        element("h2", "Details"),
        *_details(result, look),
    ]
    return document(title, body)


def _comparison_page(results: Sequence[Result], look: Look, table: Table) -> str:
    title = look.title or "Comparison of models"
    body = [
        element("h1", title),
        fragment(replace(table, title="")),
        *_figures(coefficients(results, look)),
    ]
    for number, result in enumerate(results, 1):
        charts = [chart for chart in charts_of(result, look) if chart.name != "coefficients"]
        body += [*_model(number, result, look), *_figures(charts)]
        body += _folded("Details", _details(result, look))
    return document(title, body)


def sweep_page(results: Sequence[Result], swept: Swept, look: Look) -> str:
    title = look.title or "Sensitivity to the specification"
    terms = plotted_terms(results, look)[:_MOST_CURVES]
    charts = bands(results, swept, look) or [curve(results, swept, term, look) for term in terms]
    body = [
        element("h1", title),
        fragment(replace(sweep_table(results, swept, look, flat=False), title="")),
        *_figures(charts),
    ]
    for number, result in enumerate(results, 1):
        body += [*_model(number, result, look), *_folded("Details", _details(result, look))]
    return document(title, body)


def _model(number: int, result: Result, look: Look) -> list[str]:
    return [element("h2", f"({number}) {look.label(result['name'])}"), *_findings(result, look)]


def _findings(result: Result, look: Look) -> list[str]:
    return [
        f'<p class="finding{" concern" * finding.concern}">'
        f"{element('strong', finding.title + '.')} {escape(finding.text)}</p>"
        for finding in findings(result, look)
    ]


def _figures(charts: Iterable[Chart]) -> list[str]:
    return [
        f'<figure><img alt="{escape(chart.title)}" src="data:image/svg+xml;base64,'
        f'{base64.b64encode(image(chart, "svg")).decode()}">'
        f"{element('figcaption', chart.caption)}</figure>"
        for chart in charts
        if not chart.is_foregone
    ]


def _details(result: Result, look: Look) -> list[str]:
    tables = [*full.supporting_tables(result, look), *full.closing(result, has_rows(result))]
    record = {"spec": result["spec"], "provenance": result["provenance"]}
    source = yaml.safe_dump(record, sort_keys=False, allow_unicode=True)
    listing = "\n".join(map(escape, source.splitlines()))
    return [
        *(fragment(table) for table in tables if not table.alert),
        *_folded("Spec, data checksum and versions", [f"<pre>{listing}</pre>"]),
    ]


def _folded(summary: str, body: list[str]) -> list[str]:
    return ["<details>", element("summary", summary), *body, "</details>"]
