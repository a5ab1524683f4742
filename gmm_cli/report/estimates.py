"""One model's estimates, a row per term."""

from collections.abc import Mapping, Sequence

from gmm_cli.core.result import Estimate, Result
from gmm_cli.report import notes
from gmm_cli.report.facts import distribution
from gmm_cli.report.indicators import indicators
from gmm_cli.report.look import Look, level_of, percent
from gmm_cli.report.table import Cell, Indented, NoNumber, Row, Table

OTHER_ERRORS = {"fama_macbeth_std_error": "Fama-MacBeth", "shanken_std_error": "Shanken"}
_WIDTH = 7


def estimates(result: Result, look: Look) -> Table:
    level, ratio = percent(level_of(result)), distribution(result)
    header = ["", "Estimate", "Std. error", ratio, "p-value", f"{level} lower", f"{level} upper"]
    fixed = [
        _filled(look.label(name), look.number(result["fixed"][name]), NoNumber("fixed"))
        for name in look.terms(result["fixed"])
    ]
    margins = result.get("margins", {})
    groups = [
        _rows(result["parameters"], look) + fixed,
        _rows(result["derived"], look),
        [
            _row(margin_label(name, look), margins[name], look)
            for name in margin_terms([result], look)
        ],
        [_filled(label, *answer) for label, answer in indicators([result], look).items()],
    ]
    remarks = notes.about_estimates(result, look)
    return Table("", header, [group for group in groups if group], remarks)


def margin_terms(results: Sequence[Result], look: Look) -> list[str]:
    return look.terms(name for result in results for name in result.get("margins", ()))


def margin_label(name: str, look: Look) -> str:
    return f"{look.label('margins', 'Marginal effect')}: {look.label(name)}"


def other_errors(entry: Estimate) -> dict[str, float | None]:
    """The standard errors that an estimate has by other authors' formulas, by their keys."""
    found: Mapping[str, object] = entry
    return {
        key: v if isinstance(v := found[key], float) else None
        for key in OTHER_ERRORS
        if key in found
    }


def _rows(entries: Mapping[str, Estimate], look: Look) -> list[Row]:
    rows = []
    for name in look.terms(entries):
        rows.append(_row(look.label(name), entries[name], look))
        for key, error in other_errors(entries[name]).items():
            rows.append(_filled(Indented(OTHER_ERRORS[key]), "", look.number(error)))
    return rows


def _row(label: str, entry: Estimate, look: Look) -> Row:
    return [
        label,
        look.number(entry["estimate"], entry["p_value"]),
        look.number(entry["std_error"]),
        look.ratio(entry["statistic"]),
        look.p_value(entry["p_value"]),
        look.number(entry["ci_lower"]),
        look.number(entry["ci_upper"]),
    ]


def _filled(*cells: Cell) -> Row:
    return [*cells, *[""] * (_WIDTH - len(cells))]
