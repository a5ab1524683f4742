"""Everything in one result, as tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from gmm_cli.core.result import Description, Detail, Estimate, Result, SampleSummary
from gmm_cli.report import notes
from gmm_cli.report.diagnostics import sets_of, title_of
from gmm_cli.report.look import Look, count, level_of, percent, unique
from gmm_cli.report.table import Cell, Indented, NoNumber, Row, Table

_FEW_MOMENTS = 12
_LARGEST_MOMENTS = 5
_HEADINGS = {
    "partial_r2": "Partial R²",
    "shea_r2": "Shea's R²",
    "r2": "R²",
    "f": "F",
    "j": "J",
    "bic": "BIC",
    "aic": "AIC",
    "hq": "HQ",
    "ci_lower": "Lower",
    "ci_upper": "Upper",
    "sanderson_windmeijer_f": "Sanderson-Windmeijer F",
    "robust_f": "Robust F",
    "p_value": "p-value",
    "std_error": "Std. error",
}


def full_tables(result: Result, look: Look) -> list[Table]:
    heading = Table(f"{look.title or look.label(result['name'])}: {result['method']}")
    tables = [estimates(result, look), *supporting_tables(result, look), *closing(result)]
    return [replace(heading, notes=[summary(result, look)]), *tables]


def supporting_tables(result: Result, look: Look) -> list[Table]:
    tables = [
        _tests(result, look),
        detail_table({"title": "First stage", "rows": _first_stages(result)}, look),
        _moments(result, look),
        *(
            detail_table(detail, look, result["parameters"])
            for detail in result["details"].values()
        ),
    ]
    return [table for table in tables if table.groups or table.notes]


def summary(result: Result, look: Look) -> str:
    sample = result["sample"]
    sizes = {
        "observation": sample["n_obs"],
        "group": sample["n_groups"],
        "cluster": sample["n_clusters"],
        "parameter": result["n_parameters"],
        "moment": result["n_moments"],
    }
    counted = ", ".join(f"{n} {noun}{'s' * (n != 1)}" for noun, n in sizes.items() if n is not None)
    dependent = result["dependent"]
    return (
        f"Dependent variable: {look.label(dependent)}. {counted}." if dependent else f"{counted}."
    )


def estimates(result: Result, look: Look) -> Table:
    level = percent(level_of(result))
    ratio = "t" if result["spec"].get("covariance", {}).get("small_sample") else "z"
    header = ["", "Estimate", "Std. error", ratio, "p-value", f"{level} lower", f"{level} upper"]
    fixed: list[Row] = [
        [look.label(name), look.number(result["fixed"][name]), NoNumber("fixed"), "", "", "", ""]
        for name in look.terms(result["fixed"])
    ]
    groups = [
        _estimate_rows(result["parameters"], look) + fixed,
        _estimate_rows(result["derived"], look),
    ]
    remarks = notes.about_estimates(result, look)
    return Table("", header, [group for group in groups if group], remarks)


def _estimate_rows(entries: Mapping[str, Estimate], look: Look) -> list[Row]:
    def row(name: str, entry: Estimate) -> Row:
        return [
            look.label(name),
            look.number(entry["estimate"], entry["p_value"]),
            look.number(entry["std_error"]),
            look.ratio(entry["statistic"]),
            look.p_value(entry["p_value"]),
            look.number(entry["ci_lower"]),
            look.number(entry["ci_upper"]),
        ]

    return [row(name, entries[name]) for name in look.terms(entries)]


def _tests(result: Result, look: Look) -> Table:
    rows: list[Row] = []
    remarks = []
    for name, test in result["tests"].items():
        title = title_of(name, test, look)
        p_value, critical = test["p_value"], test.get("critical_value")
        bootstrap = test.get("bootstrap_p_value")
        if test["statistic"] is not None or "reason" in test:
            rows.append(
                [
                    title,
                    look.number(test["statistic"]),
                    count(test["df"]),
                    "" if p_value is None else look.p_value(p_value),
                    "" if bootstrap is None else look.p_value(bootstrap),
                    "" if critical is None else look.number(critical),
                ]
            )
        said = [
            f"{percent(level_of(result))} set for {look.label(parameter)}: "
            f"{look.set_text(intervals) or 'empty'}."
            for parameter, intervals in sets_of(test).items()
        ]
        said += [notes.sentence(text) for text in (test.get("reason"), test.get("note")) if text]
        if said:
            remarks.append(f"{title}: {' '.join(said)}")
    header = ["", "Statistic", "df", "p-value", "Bootstrap p", "Critical value"]
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    groups = [[[row[i] for i in used] for row in rows]] if rows else []
    return Table("Tests", [header[i] for i in used], groups, remarks)


def _first_stages(result: Result) -> dict[str, dict[str, float | int | str | None]]:
    return {name: dict(stage.items()) for name, stage in result["first_stage"].items()}


def _moments(result: Result, look: Look) -> Table:
    moments = result["moments"]
    if result["n_moments"] <= result["n_parameters"] or not moments:
        return Table()
    title, names = "Moments at the estimate", list(moments)
    if len(names) > _FEW_MOMENTS:
        title = f"Moments with the largest t-ratios ({_LARGEST_MOMENTS} of {len(names)})"
        names.sort(key=lambda name: -abs(moments[name]["statistic"] or 0))
        names = names[:_LARGEST_MOMENTS]
    rows: list[Row] = [
        [
            look.label(name),
            look.number(moments[name]["mean"]),
            look.number(moments[name]["std_error"]),
            look.ratio(moments[name]["statistic"]),
        ]
        for name in names
    ]
    return Table(title, ["", "Mean", "Std. error", "t-ratio"], [rows])


def detail_table(detail: Detail, look: Look, terms: Collection[str] = ()) -> Table:
    """Columns that are all `terms` keep their names."""
    columns = unique(column for row in detail["rows"].values() for column in row)

    def cell(column: str, value: float | int | str | None) -> Cell:
        if isinstance(value, str):
            return value
        if isinstance(value, bool):
            return "yes" if value else "no"
        if column.endswith("p_value"):
            return look.p_value(value)
        return count(value) if isinstance(value, int) else look.number(value)

    rows: list[Row] = [
        [look.label(name), *(cell(column, row.get(column, "")) for column in columns)]
        for name, row in detail["rows"].items()
    ]
    header = ["", *map(look.label if set(columns) <= set(terms) else _heading, columns)]
    remarks = [detail["note"]] if "note" in detail else []
    return Table(detail["title"], header, [rows] if rows else [], remarks)


def _heading(column: str) -> str:
    if column in _HEADINGS:
        return _HEADINGS[column]
    words = column.replace("p_value", "p-value").replace("_", " ")
    return words[0].upper() + words[1:] if len(words) > 2 and words.isascii() else words


def closing(run: Result | Description) -> list[Table]:
    """The sample ledger, conventions and warnings."""
    warnings = [warning["message"] for warning in run["warnings"]]
    lists = [
        Table("Conventions", notes=run["conventions"]),
        Table("Warnings", notes=warnings, alert=True),
    ]
    return [_ledger(run["sample"]), *(table for table in lists if table.notes)]


def _ledger(sample: SampleSummary) -> Table:
    rows: list[Row] = [["Rows read", count(sample["n_read"])]]
    rows += [[Indented(loss["reason"]), count(-loss["rows"])] for loss in sample["lost"]]
    totals = {
        "Observations used": sample["n_obs"],
        "Groups": sample["n_groups"],
        "Clusters": sample["n_clusters"],
    }
    rows += [[label, count(n)] for label, n in totals.items() if n is not None]
    return Table("Sample", groups=[rows])


def description_tables(description: Description) -> list[Table]:
    def numbered(title: str, names: Sequence[str]) -> Table:
        width = len(str(len(names)))
        rows: list[Row] = [[f"{i:>{width}}  {name}"] for i, name in enumerate(names, 1)]
        return Table(f"{title} ({len(names)})", groups=[rows] if rows else [])

    ledger, *lists = closing(description)
    return [
        Table(description["name"]),
        ledger,
        numbered("Parameters", description["parameters"]),
        numbered("Moments", description["moments"]),
        *lists,
    ]
