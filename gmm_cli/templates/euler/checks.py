"""The usual mistakes in the data of an Euler equation."""

from collections.abc import Sequence

import numpy as np

from gmm_cli.assembly.design import Design
from gmm_cli.core.errors import DataError, Fault, SpecError
from gmm_cli.core.notes import Notes
from gmm_cli.expr.terms import Term
from gmm_cli.expr.tree import Node, names_in, walk
from gmm_cli.models.model import MomentModel


def _least_lag(root: Node) -> float:
    """How many periods old the newest value in the expression is."""
    age: dict[Node, float] = {}
    for node in walk([root]):
        newest = min((age[arg] for arg in node.args), default=0 if node.op == "name" else np.inf)
        age[node] = newest + (node.value if node.op == "lag" else 0)
    return age[root]


def check_timing(instruments: Sequence[Term], outcomes: Sequence[Term], notes: Notes) -> None:
    """An instrument must be known before the returns are."""
    dated = set(names_in(*(term.node for term in outcomes)))
    now = min(_least_lag(term.node) for term in outcomes)
    faults = [
        Fault(f"factor({term.name}) is not one series.", "Name a numeric column.", term.key)
        for term in outcomes
        if term.is_factor
    ]
    for term in instruments:
        if _least_lag(term.node) > now:
            continue
        fix = f"Write lag({term.name}, 1)."
        if any(term.node is outcome.node for outcome in outcomes):
            cause = f"The instrument {term.name} is not lagged, so it is not known in advance."
            faults.append(Fault(cause, fix, term.key))
        else:
            shares_data = dated & set(names_in(term.node))
            unless = "" if shares_data else " unless the file holds it lagged already"
            notes.warn(
                "instrument_not_lagged",
                f"The instrument {term.name} is not lagged, which makes it invalid{unless}. {fix}",
            )
    if faults:
        raise SpecError.of(faults)


def check_values(
    model: MomentModel,
    design: Design,
    growth: Term | None,
    returns: Sequence[Term],
    excess: Sequence[Term],
    notes: Notes,
) -> None:
    """Growth and returns are gross rates, near one; excess returns are near zero."""
    n = model.counts.units
    sums, squares, negative = model.chunks.fold(
        lambda c: (c.data.sum(axis=1), (c.data**2).sum(axis=1), (c.data <= 0).sum(axis=1))
    )
    means = sums / n
    spreads = np.sqrt(np.maximum(squares / n - means**2, 0))
    faults = []
    for term in [*([growth] if growth else []), *returns]:
        row = design.row(term)
        if found := _gross_rate_fault(
            term, means[row], spreads[row], negative[row], term is growth
        ):
            faults.append(found)
    if faults:
        raise DataError.of(faults)
    for term in excess:
        mean, spread = means[design.row(term)], spreads[design.row(term)]
        if spread > 1 or abs(mean) > 0.5:
            notes.warn(
                "excess_return_units",
                f"The excess return {term.name} has mean {mean:.3g} and standard deviation "
                f"{spread:.3g}. It should be a difference of two returns, and not in percent.",
            )
    if growth and spreads[design.row(growth)] > 0.25:
        notes.warn(
            "growth_units",
            f"{growth.name} varies too much for gross consumption growth: its standard deviation "
            f"is {spreads[design.row(growth)]:.3g}. Check that it is not a level or in percent.",
        )


def _gross_rate_fault(
    term: Term, mean: float, spread: float, negative: int, is_growth: bool
) -> Fault | None:
    name = term.name
    if negative and (spread > 0.8 or (is_growth and spread > 0.1)):
        looks, fix = "a net rate in percent", f"Write 1 + {name} / 100."
    elif mean < 0.6:
        looks, fix = "a net rate", f"Write 1 + {name}, or 1 + {name} / 100 if it is in percent."
    elif mean > 2.5:
        looks = "a level, or in percent"
        fix = f"For a level write {name} / lag({name}, 1); for percent, divide by 100."
    elif negative and is_growth:
        looks, fix = f"not positive in {negative} row(s)", "Correct them, or use data.where."
    else:
        return None
    cause = f"{name} should be a gross rate, near 1, but it seems to be {looks} (mean {mean:.3g})."
    return Fault(cause, fix, term.key)
