"""The tables for a paper: one model in full width, or a column per model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gmm_cli.core.result import Result
from gmm_cli.report import notes
from gmm_cli.report.diagnostics import Diagnostic, diagnostics
from gmm_cli.report.full import estimates
from gmm_cli.report.look import Look, unique
from gmm_cli.report.table import Cell, Indented, NoNumber, Row, Table, text_of

_MEASURES = {
    "std_error": "",
    "df": "degrees of freedom",
    "p_value": "p-value",
    "bootstrap_p_value": "bootstrap p-value",
    "critical_value": "critical value",
}


class _Line(NamedTuple):
    label: str
    measure: str
    cells: list[Cell]


def single(result: Result, look: Look) -> Table:
    table = estimates(result, look)
    rows: list[Row] = []
    remarks = notes.about_models([result], look, parentheses=False)
    for entry in _entries(result, look):
        measures = dict(entry.measures)
        if "set" in measures:
            remarks.append(f"{entry.label}: {text_of(measures['set'])}.")
            continue
        label = _with_df(entry.label, measures.pop("df", None))
        p_value = measures.pop("p_value", "")
        for measure, cell in measures.items():
            if measure == "bootstrap_p_value":
                rows.append([Indented(_MEASURES[measure]), "", "", "", cell, "", ""])
            elif measure in _MEASURES:
                rows.append([Indented(_MEASURES[measure]), cell, "", "", "", "", ""])
            else:
                rows.append([label, cell, "", "", p_value, "", ""])
    title = look.title or look.label(result["name"])
    groups = [*table.groups, rows] if rows else table.groups
    return replace(table, title=title, groups=groups, notes=remarks)


def single_flat(result: Result, look: Look) -> Table:
    """The same rows under the result's own field names, for a program to read."""
    fields = ["estimate", "std_error", "statistic", "p_value", "ci_lower", "ci_upper", "df"]
    rows = [[*row, ""] for row in estimates(result, look).rows]
    for entry in _entries(result, look):
        cells = {"estimate" if m in ("value", "set") else m: c for m, c in entry.measures.items()}
        rows.append([entry.label, *(cells.pop(field, "") for field in fields)])
        for measure, cell in cells.items():
            column = "p_value" if measure.endswith("p_value") else "statistic"
            label = f"{entry.label}: {_MEASURES[measure]}"
            rows.append([label, *(cell if field == column else "" for field in fields)])
    return Table(header=["term", *fields], groups=[rows])


def comparison(results: Sequence[Result], look: Look) -> Table:
    def row(line: _Line) -> Row:
        continued = line.measure in _MEASURES
        return [Indented(_MEASURES[line.measure]) if continued else line.label, *line.cells]

    names = [f"({i}) {look.label(result['name'])}" for i, result in enumerate(results, 1)]
    groups = [[row(line) for line in group] for group in _lines(results, look, flat=False)]
    remarks = notes.about_models(results, look, parentheses=True)
    return Table(look.title, ["", *names], groups, remarks, centered=True)


def comparison_flat(results: Sequence[Result], look: Look) -> Table:
    """Every row names its term and statistic: a spreadsheet would read (0.5) as -0.5."""
    names = [look.label(result["name"]) for result in results]
    if len(set(names)) < len(names):
        names = [f"({i}) {name}" for i, name in enumerate(names, 1)]
    groups = [
        [[line.label, line.measure, *line.cells] for line in group]
        for group in _lines(results, look, flat=True)
    ]
    return Table(header=["term", "statistic", *names], groups=groups, stubs=2)


def estimate_cells(result: Result, name: str, look: Look) -> tuple[Cell, Cell]:
    """A term's estimate and what stands beneath it."""
    if entry := result["parameters"].get(name) or result["derived"].get(name):
        return look.number(entry["estimate"], entry["p_value"]), look.std_error(entry["std_error"])
    if name in result["fixed"]:
        return look.number(result["fixed"][name]), NoNumber("(fixed)")
    return "", ""


def term_groups(results: Sequence[Result], look: Look) -> list[list[str]]:
    """The parameters of all the models, then what is derived from them."""
    parameters = look.terms(n for r in results for n in (*r["parameters"], *r["fixed"]))
    derived = look.terms(n for r in results for n in r["derived"] if n not in parameters)
    return [parameters, derived]


def _lines(results: Sequence[Result], look: Look, flat: bool) -> list[list[_Line]]:
    def term_lines(name: str) -> list[_Line]:
        above, beneath = zip(*(estimate_cells(r, name, look) for r in results), strict=True)
        label = look.label(name)
        return [_Line(label, "estimate", list(above)), _Line(label, "std_error", list(beneath))]

    groups = [
        [line for name in names for line in term_lines(name)]
        for names in term_groups(results, look)
    ]
    groups.append(
        [line for row in diagnostics(results, look) for line in _diagnostic_lines(row, flat)]
    )
    return [group for group in groups if group]


def _diagnostic_lines(row: Sequence[Diagnostic | None], flat: bool) -> list[_Line]:
    entries = [entry for entry in row if entry]
    label = entries[0].label
    measures = unique(measure for entry in entries for measure in entry.measures)
    degrees = {entry.measures.get("df") for entry in entries}
    if "df" in measures and len(degrees) == 1 and not flat:
        measures.remove("df")
        label = _with_df(label, degrees.pop())
    return [
        _Line(label, measure, [entry.measures.get(measure, "") if entry else "" for entry in row])
        for measure in measures
    ]


def _entries(result: Result, look: Look) -> list[Diagnostic]:
    return [entry for (entry,) in diagnostics([result], look) if entry]


def _with_df(label: str, df: Cell | None) -> str:
    return f"{label}, {text_of(df)} df" if df else label
