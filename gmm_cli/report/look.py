"""How numbers and names are shown: the `output` section of a result's spec."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gmm_cli.core.result import Number, Result
from gmm_cli.report.table import Cell, Figure, NoNumber

Stars = bool | Sequence[float] | None
UNDEFINED = NoNumber("n/a")
_USUAL_STARS = (0.1, 0.05, 0.01)


@dataclass(frozen=True)
class Look:
    digits: int = 4
    thresholds: Sequence[float] = ()
    title: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)
    order: Sequence[str] = ()
    hide: Sequence[str] = ()
    diagnostics: Sequence[str] | None = None
    notes: Sequence[str] = ()

    @classmethod
    def of(
        cls, results: Sequence[Result], digits: int | None = None, stars: Stars = None
    ) -> "Look":
        """Names are pooled over the results; of other settings, the first one given holds."""
        return cls.of_outputs([output_of(result) for result in results], digits, stars)

    @classmethod
    def of_outputs(
        cls, outputs: Sequence[Mapping[str, Any]], digits: int | None = None, stars: Stars = None
    ) -> "Look":
        def first(key: str) -> Any:
            return next((output[key] for output in outputs if output.get(key)), None)

        def pooled(key: str) -> list[str]:
            return unique(item for output in outputs for item in output.get(key) or ())

        stars = first("stars") if stars is None else stars
        chosen = any(output.get("diagnostics") is not None for output in outputs)
        titles = unique(output["title"] for output in outputs if output.get("title"))
        return cls(
            digits=digits or first("digits") or cls.digits,
            thresholds=_USUAL_STARS if stars is True else sorted(set(stars or ()), reverse=True),
            title=titles[0] if len(titles) == 1 else "",
            labels={
                _bare(name): label
                for output in reversed(outputs)
                for name, label in output.get("labels", {}).items()
            },
            order=pooled("order"),
            hide=pooled("hide"),
            diagnostics=pooled("diagnostics") if chosen else None,
            notes=pooled("notes"),
        )

    def label(self, name: str, default: str | None = None) -> str:
        return self.labels.get(_bare(name), default or name)

    def hides(self, name: str) -> bool:
        return any(_covers(pattern, name) for pattern in self.hide)

    def terms(self, names: Iterable[str]) -> list[str]:
        """The terms to show, in order."""
        shown = [name for name in unique(names) if not self.hides(name)]
        first = [name for pattern in self.order for name in shown if _covers(pattern, name)]
        return unique(first + shown)

    def number(self, value: Number, p_value: Number = None) -> Cell:
        if value is None:
            return UNDEFINED
        passed = 0 if p_value is None else sum(p_value < limit for limit in self.thresholds)
        return Figure(self.text(value), value, "*" * passed)

    def text(self, value: float) -> str:
        return format_number(value, self.digits)

    def std_error(self, value: Number) -> Cell:
        if value is None:
            return NoNumber(f"({UNDEFINED})")
        return Figure(f"({self.text(value)})", value)

    def ratio(self, value: Number) -> Cell:
        """A t-ratio, whose size matters and whose small digits do not."""
        if value is None or abs(value) >= 1e6:
            return self.number(value)
        return Figure(f"{value:z.{max(self.digits - 2, 2)}f}", value)

    def p_value(self, value: Number) -> Cell:
        if value is None:
            return UNDEFINED
        decimals = max(self.digits, 3)
        floor = 10.0**-decimals
        return Figure(f"<{floor:.{decimals}f}" if value < floor else f"{value:.{decimals}f}", value)

    def intervals(self, intervals: Sequence[Sequence[Number]]) -> Cell:
        return Figure(self.set_text(intervals)) if intervals else "empty"

    def set_text(self, intervals: Sequence[Sequence[Number]]) -> str:
        return " ∪ ".join(
            ("(-∞" if lower is None else f"[{self.text(lower)}")
            + (", ∞)" if upper is None else f", {self.text(upper)}]")
            for lower, upper in intervals
        )

    def star_notes(self) -> list[str]:
        keys = [f"{'*' * n} p < {limit:g}" for n, limit in enumerate(self.thresholds, 1)]
        return [f"Significance: {', '.join(keys)}."] if keys else []


def format_number(value: float, digits: int) -> str:
    """`digits` decimals, and more where that would leave under `digits - 1` significant ones."""
    if value == 0 or not math.isfinite(value):
        return f"{value:z.{digits}f}"
    significant = max(digits - 1, 1)
    exponent = int(f"{value:.{significant - 1}e}".partition("e")[2])
    if not -5 < exponent < 9:
        return f"{value:.{significant}e}"
    # Thousands and millions give up decimals, to keep the column narrow.
    decimals = max(digits - max(exponent - 3, 0), significant - 1 - exponent, 0)
    return f"{value:.{decimals}f}"


def count(value: int | None) -> Cell:
    return "" if value is None else Figure(str(value), value)


def output_of(result: Result) -> Mapping[str, Any]:
    return result["spec"].get("output", {})


def level_of(result: Result) -> float:
    return output_of(result).get("level", 0.95)


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def unique(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _bare(name: str) -> str:
    """A parameter is named by its term without spaces, which users may still type."""
    return name.replace(" ", "").replace("`", "")


def _covers(pattern: str, name: str) -> bool:
    pattern, name = _bare(pattern), _bare(name)
    prefix = pattern[:-1] if pattern.endswith("*") else pattern + "["
    return name == pattern or name.startswith(prefix)
