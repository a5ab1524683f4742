"""`as_printed`: the statistics that a Stata command prints, by that command's own formulas.

The dynamic-panel commands' are with their template.
"""

from collections.abc import Callable
from dataclasses import dataclass

from gmm_cli.core.findings import Findings
from gmm_cli.estimators.fit import Fit


@dataclass(frozen=True)
class Printer:
    adjust: Callable[[Fit], Fit] = lambda fit: fit
    """Changes V before any test uses it."""
    add: Callable[[Fit, Findings, float], None] = lambda fit, findings, level: None


PRINTERS: dict[str, Printer] = {}


def printed_fit(command: str, fit: Fit) -> Fit:
    return PRINTERS.get(command, Printer()).adjust(fit)


def add_printed(command: str, fit: Fit, findings: Findings, level: float) -> None:
    PRINTERS.get(command, Printer()).add(fit, findings, level)
