"""The notes that a table generates about its models."""

from collections.abc import Callable, Sequence

from gmm_cli.core.errors import listed
from gmm_cli.core.result import Result
from gmm_cli.report.diagnostics import shown_keys, title_of
from gmm_cli.report.look import Look, unique

_FORMS = {
    "windmeijer": "with Windmeijer's correction",
    "misspecification": "allowing for misspecification",
    "efficient": "in the efficient form",
    "updated": "in the efficient form with an updated weight",
}


def sentence(text: str) -> str:
    return text if text.endswith((".", "?", "!")) else f"{text}."


def about_terms(results: Sequence[Result], look: Look) -> list[str]:
    names = (n for r in results for n in (*r["parameters"], *r["fixed"], *r["derived"]))
    hidden = unique(name for name in names if look.hides(name))
    derived = look.terms(name for result in results for name in result["derived"])
    said = []
    if hidden:
        said.append(f"Not shown: {listed(hidden, 6)}.")
    if derived:
        said.append(f"Derived by the delta method: {listed([look.label(n) for n in derived])}.")
    return said


def about_estimates(result: Result, look: Look) -> list[str]:
    """The notes of a table that holds no diagnostic rows."""
    errors = f"Standard errors {_covariance(result, look)}."
    return [errors, *about_terms([result], look), *look.star_notes(), *look.notes]


def about_models(results: Sequence[Result], look: Look, parentheses: bool) -> list[str]:
    """Each statement is made once, with the numbers of the models that it holds for."""
    errors = "Standard errors (in parentheses)" if parentheses else "Standard errors"
    keys = shown_keys(results, look)

    def about_tests(result: Result) -> list[str]:
        return [
            sentence(f"{title_of(name, test, look)}: {text}")
            for name, test in result["tests"].items()
            for text in (test.get("reason"), test.get("note"))
            if text and name in keys
        ]

    def dependent(result: Result) -> list[str]:
        name = result["dependent"]
        return [f"Dependent variable: {look.label(name)}."] if name else []

    return [
        *_by_model(results, lambda result: [sentence(result["method"])]),
        *_by_model(results, dependent),
        *_by_model(results, lambda result: [f"{errors} {_covariance(result, look)}."]),
        *about_terms(results, look),
        *_by_model(results, about_tests),
        *_by_model(results, lambda r: [f"Warning: {w['message']}" for w in r["warnings"]]),
        *look.star_notes(),
        *look.notes,
    ]


def _by_model(results: Sequence[Result], say: Callable[[Result], list[str]]) -> list[str]:
    numbers: dict[str, list[int]] = {}
    for number, result in enumerate(results, 1):
        for statement in unique(say(result)):
            numbers.setdefault(statement, []).append(number)
    return [
        statement if len(models) == len(results) else f"{_ranges(models)} {statement}"
        for statement, models in numbers.items()
    ]


def _ranges(numbers: Sequence[int]) -> str:
    present = set(numbers)
    firsts = [n for n in numbers if n - 1 not in present]
    lasts = [n for n in numbers if n + 1 not in present]
    return ", ".join(
        f"({a})" if a == b else f"({a}){', ' if b == a + 1 else '–'}({b})"
        for a, b in zip(firsts, lasts, strict=True)
    )


def _covariance(result: Result, look: Look) -> str:
    spec = result["spec"]
    covariance = spec.get("covariance", {})
    kind = covariance.get("type")
    if kind == "iid":
        parts = ["assume homoskedasticity"]
    elif kind == "hac":
        kernel = covariance["kernel"].replace("_", " ").replace("tukey h", "Tukey-H")
        kernel = kernel.capitalize() if kernel in ("bartlett", "parzen") else kernel
        bandwidth = result["covariance"]["bandwidth"]
        used = "" if bandwidth is None else f", bandwidth {bandwidth:.4g}"
        whitened = ", prewhitened" if covariance.get("prewhiten") else ""
        parts = [f"are HAC ({kernel} kernel{used}{whitened})"]
    elif kind == "cluster":
        parts = [f"are clustered by {' and '.join(map(look.label, covariance['cluster']))}"]
    elif spec.get("model", {}).get("template") == "arellano_bond":
        parts = [f"are clustered by {look.label(spec['data']['entity'])}"]
    else:
        parts = ["are robust to heteroskedasticity"]
    if covariance.get("form") in _FORMS:
        parts.append(_FORMS[covariance["form"]])
    if covariance.get("small_sample"):
        parts.append("with a small-sample correction")
    return ", ".join(parts)
