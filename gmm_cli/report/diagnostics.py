"""The rows under a paper's table: sample sizes, tests and first stages."""

from collections.abc import Sequence
from typing import NamedTuple

from gmm_cli.core.errors import SpecError, suggest
from gmm_cli.core.findings import UNASKED_TESTS
from gmm_cli.core.result import Number, Result, TestResult
from gmm_cli.report.look import Look, count, level_of, percent, unique
from gmm_cli.report.table import Cell

_SIZES = {
    "n_obs": "Observations",
    "n_groups": "Groups",
    "n_clusters": "Clusters",
    "n_moments": "Moments",
    "n_parameters": "Parameters",
}
_ON_REQUEST = ("n_parameters", "first_stage", "bandwidth")


class Diagnostic(NamedTuple):
    """One model's entry. `key` is the name by which `output.diagnostics` asks for it."""

    key: str
    label: str
    measures: dict[str, Cell]
    """`statistic`, `df`, `p_value` and the like for a test; otherwise one `value`."""


def title_of(name: str, test: TestResult, look: Look) -> str:
    label = test["label"]
    named = name in UNASKED_TESTS or name.replace("_", " ") in label.lower().replace("-", " ")
    return look.label(name, label if named else f"{label} ({name})")


def sets_of(test: TestResult) -> dict[str, list[list[Number]]]:
    """The confidence set of each parameter that a test was inverted for."""
    if "set" in test:
        return {", ".join(test.get("parameters", ["the parameter"])): test["set"]}
    return test.get("projections", {})


def diagnostics(results: Sequence[Result], look: Look) -> list[list[Diagnostic | None]]:
    """A list per row, with each model's entry, or None where it has none."""
    found = [{(d.key, d.label): d for d in _of_one(result, look)} for result in results]
    names = list(dict.fromkeys(name for entries in found for name in entries))
    keys = shown_keys(results, look)
    return [
        [entries.get(name) for entries in found] for key in keys for name in names if name[0] == key
    ]


def shown_keys(results: Sequence[Result], look: Look) -> list[str]:
    tests = (name for result in results for name in result["tests"])
    known = unique([*_SIZES, *UNASKED_TESTS, *tests, *_ON_REQUEST])
    if look.diagnostics is None:
        return [key for key in known if key not in _ON_REQUEST]
    for key in look.diagnostics:
        if key not in known:
            raise SpecError(
                f"output.diagnostics names '{key}', which is no diagnostic row or test.",
                suggest(key, known, "rows"),
                ("output", "diagnostics"),
            )
    return list(look.diagnostics)


def _of_one(result: Result, look: Look) -> list[Diagnostic]:
    sample = result["sample"]
    sizes = [sample["n_obs"], sample["n_groups"], sample["n_clusters"]]
    sizes += [result["n_moments"], result["n_parameters"]]
    entries = [
        Diagnostic(key, look.label(key, label), {"value": count(n)})
        for (key, label), n in zip(_SIZES.items(), sizes, strict=True)
        if n is not None
    ]
    for name, test in result["tests"].items():
        title = title_of(name, test, look)
        if test["statistic"] is not None or "reason" in test:
            entries.append(Diagnostic(name, title, _measures(test, look)))
        for parameter, intervals in sets_of(test).items():
            label = f"{title}: {percent(level_of(result))} set for {look.label(parameter)}"
            entries.append(Diagnostic(name, label, {"set": look.intervals(intervals)}))
    for name, stage in result["first_stage"].items():
        label = f"{look.label('first_stage', 'First-stage F')}: {look.label(name)}"
        entries.append(Diagnostic("first_stage", label, {"statistic": look.number(stage.get("f"))}))
    if (bandwidth := result["covariance"]["bandwidth"]) is not None:
        label = look.label("bandwidth", "Bandwidth")
        entries.append(Diagnostic("bandwidth", label, {"value": look.number(bandwidth)}))
    return entries


def _measures(test: TestResult, look: Look) -> dict[str, Cell]:
    measures = {"statistic": look.number(test["statistic"])}
    if test["df"] is not None:
        measures["df"] = count(test["df"])
    if test["p_value"] is not None:
        measures["p_value"] = look.p_value(test["p_value"])
    if test.get("bootstrap_p_value") is not None:
        measures["bootstrap_p_value"] = look.p_value(test["bootstrap_p_value"])
    if test.get("critical_value") is not None:
        measures["critical_value"] = look.number(test["critical_value"])
    return measures
