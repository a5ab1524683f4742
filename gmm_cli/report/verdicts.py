"""What a result's diagnostics mean, in plain words."""

from typing import NamedTuple

from gmm_cli.core.findings import RULE_OF_THUMB
from gmm_cli.core.result import Number, Result, TestResult
from gmm_cli.report.diagnostics import sets_of, title_of
from gmm_cli.report.look import Look, level_of, percent
from gmm_cli.report.notes import sentence
from gmm_cli.report.table import text_of


class Finding(NamedTuple):
    title: str
    text: str
    concern: bool = False


class _Reading(NamedTuple):
    """What a test's outcomes mean, and the outcome, if any, that casts doubt on the model."""

    rejected: str
    not_rejected: str
    concern_if_rejected: bool | None = None


_OVERIDENTIFICATION = _Reading(
    "The overidentifying restrictions are rejected at the {size} level: the moments do not all "
    "hold at one parameter value, so an instrument is invalid or the model is misspecified.",
    "The overidentifying restrictions are not rejected at the {size} level: the moments agree "
    "with each other. That does not prove them valid, and the test has little power when "
    "instruments are many or weak.",
    True,
)
_RESTRICTIONS = _Reading(
    "The restrictions are rejected at the {size} level.",
    "The restrictions are not rejected at the {size} level.",
)
_SUBSET = _Reading(
    "The tested moments are rejected at the {size} level, given that the others are valid.",
    "The tested moments are not rejected at the {size} level, given that the others are valid.",
    True,
)
_RANK = _Reading(
    "The moments respond to every parameter: a failure of identification is rejected at the "
    "{size} level. That does not rule out weak identification.",
    "At the {size} level, the moments may not respond to some combination of the parameters, "
    "which is then not identified.",
    False,
)
_READINGS = {
    "lr": _OVERIDENTIFICATION,
    "diff_hansen": _SUBSET,
    "jacobian_rank": _RANK,
    "kleibergen_paap_lm": _RANK,
    "hansen_jagannathan": _Reading(
        "The pricing errors are too large to be chance at the {size} level.",
        "At the {size} level, the pricing errors may be chance.",
        True,
    ),
    "hausman": _Reading(
        "The moments in doubt move the estimates by more than chance, at the {size} level.",
        "At the {size} level, the moments in doubt move the estimates by no more than chance.",
    ),
    "j": _OVERIDENTIFICATION,
    "sargan": _OVERIDENTIFICATION,
    "ar1": _Reading(
        "The differenced residuals have first-order serial correlation at the {size} level. "
        "Negative correlation is expected: differencing creates it.",
        "No first-order serial correlation is found in the differenced residuals at the {size} "
        "level, although differencing should create it. The errors in levels may be very "
        "persistent, or the sample small.",
        False,
    ),
    "ar2": _Reading(
        "The differenced residuals have second-order serial correlation at the {size} level. "
        "The errors in levels are then correlated, and second lags are not valid instruments. "
        "Start the instruments at a deeper lag, or add a lag of the dependent variable.",
        "No second-order serial correlation is found in the differenced residuals at the {size} "
        "level, as lagged instruments require.",
        True,
    ),
    "wald": _RESTRICTIONS,
    "distance": _RESTRICTIONS,
    "lm": _RESTRICTIONS,
    "c": _SUBSET,
    "endogeneity": _Reading(
        "Exogeneity of the tested variables is rejected at the {size} level: they need "
        "instruments.",
        "Exogeneity of the tested variables is not rejected at the {size} level.",
    ),
}
_ANY_TEST = _Reading(
    "The null hypothesis is rejected at the {size} level.",
    "The null hypothesis is not rejected at the {size} level.",
)
_STRENGTH = {
    "cragg_donald": "It assumes homoskedastic, independent errors.",
    "kleibergen_paap": "It makes the same assumptions as the standard errors.",
    "effective_f": "It makes the same assumptions as the standard errors.",
}


def findings(result: Result, look: Look) -> list[Finding]:
    found = [Finding("Warning", warning["message"], True) for warning in result["warnings"]]
    if not result["convergence"]["converged"]:
        found.append(Finding("Convergence", "The fit did not converge. Do not rely on it.", True))
    if result["n_moments"] == result["n_parameters"]:
        text = "There are as many moments as parameters, so their validity cannot be tested."
        found.append(Finding("Exactly identified", text))
    for name, test in result["tests"].items():
        parts = [_verdict(name, test, result, look)]
        parts += [
            _about_set(look.label(parameter), intervals, level_of(result), look)
            for parameter, intervals in sets_of(test).items()
        ]
        parts.append((sentence(test["note"]) if "note" in test else "", False))
        text = " ".join(said for said, _ in parts if said)
        found.append(Finding(title_of(name, test, look), text, any(bad for _, bad in parts)))
    return found


def _verdict(name: str, test: TestResult, result: Result, look: Look) -> tuple[str, bool]:
    statistic = test["statistic"]
    if statistic is None:
        return (f"Not computed. {sentence(test['reason'])}" if "reason" in test else ""), False
    if name in _STRENGTH:
        text, weak = _strength(statistic, test.get("critical_value"), look)
        return f"{text} {_STRENGTH[name]}", weak
    numbers = f"The statistic is {look.text(statistic)}"
    if (df := test["df"]) is not None:
        numbers += f" on {df} degree{'s' * (df != 1)} of freedom"
    p_value = test["p_value"]
    if p_value is not None:
        numbers += f", with p-value {text_of(look.p_value(p_value))}"
    if (bootstrap := test.get("bootstrap_p_value")) is not None:
        numbers += f"; the bootstrap p-value, used here, is {text_of(look.p_value(bootstrap))}"
        p_value = bootstrap
    if p_value is None:
        return f"{numbers}.", False
    request = (result["spec"].get("tests") or {}).get(name, {})
    reading = _READINGS.get(request.get("type", name.partition("(")[0]), _ANY_TEST)
    size = 1 - level_of(result)
    rejected = p_value < size
    meaning = (reading.rejected if rejected else reading.not_rejected).format(size=percent(size))
    return f"{meaning} {numbers}.", rejected == reading.concern_if_rejected


def _strength(statistic: float, critical: Number, look: Look) -> tuple[str, bool]:
    weak = statistic < (RULE_OF_THUMB if critical is None else critical)
    yardstick = (
        f"the rule of thumb of {RULE_OF_THUMB}, which is no formal test"
        if critical is None
        else f"its critical value of {look.text(critical)}"
    )
    meaning = (
        "The instruments may be weak, and then estimates are biased and intervals too short. "
        "An Anderson-Rubin set stays valid."
        if weak
        else "There is no sign of weak instruments."
    )
    side = "below" if weak else "not below"
    return f"{meaning} The statistic, {look.text(statistic)}, is {side} {yardstick}.", weak


def _about_set(
    parameter: str, intervals: list[list[Number]], level: float, look: Look
) -> tuple[str, bool]:
    subject = f"The {percent(level)} set for {parameter} is"
    if not intervals:
        return (
            f"{subject} empty: every value is rejected, which is evidence against the model.",
            True,
        )
    stated = f"{subject} {look.set_text(intervals)}."
    if any(end is None for interval in intervals for end in interval):
        return f"{stated} It is unbounded: the data do not pin {parameter} down.", True
    if len(intervals) > 1:
        return f"{stated} It is in pieces, so a standard error describes it badly.", True
    return stated, False
