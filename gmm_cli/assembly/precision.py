"""How far terms may be off because their columns were stored in single precision."""

from collections.abc import Sequence

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.data.sample.sample import Sample
from gmm_cli.data.sample.screen import ScreenedRows
from gmm_cli.expr.derivatives import differentiate
from gmm_cli.expr.functions import FUNCTIONS, ROW_WISE
from gmm_cli.expr.terms import Term
from gmm_cli.expr.tree import ZERO, Node, names_in, walk

# A stored column may have been computed in a few steps, each of which was rounded.
_ROUNDINGS = 4


def rounding_noise(sample: Sample, terms: Sequence[Term]) -> Array | None:
    """The weighted mean of δδ', where δ holds a row's errors in the terms; None if all are exact.

    Each stored number has its own error, which reaches the terms by the chain rule. So x, x² and
    x³ err together, and rounding cannot account for what tells them apart.
    """
    formulas = [term.formula for term in terms]
    columns = names_in(*formulas)
    roundings = sample.selections.fold(
        lambda selection: np.array([selection.frame.table.kind(c).rounding for c in columns]),
        lambda left, right: np.maximum(left, right),
    )
    if not roundings.any():
        return None
    of_column = dict(zip(columns, roundings.tolist(), strict=True))
    inputs = {node: ZERO for node in walk(formulas) if not _has_slope(node)}
    users: dict[Node, list[int]] = {}
    for row, formula in enumerate(formulas):
        for node in walk([formula], _has_slope):
            if node in inputs and node.op != "level":
                users.setdefault(node, []).append(row)
    sources = []
    for node, rows in users.items():
        if rounding := max((of_column[column] for column in names_in(node)), default=0):
            others = {other: ZERO for other in inputs if other is not node}
            slopes = differentiate([formulas[row] for row in rows], node, others)
            if any(slope is not ZERO for slope in slopes):
                sources.append((node, _ROUNDINGS * rounding, rows, slopes))
    labeller, count = sample.labeller(), len(terms)

    def products(selection: ScreenedRows) -> Array:
        used, frame = np.flatnonzero(selection.used), selection.frame
        weights, total = labeller(selection, used).weights, np.zeros((count, count))
        for node, rounding, rows, slopes in sources:
            errors = np.array([frame.numbers(slope)[used] for slope in slopes])
            errors = np.nan_to_num(
                rounding * frame.numbers(node)[used] * errors, posinf=0, neginf=0
            )
            total[np.ix_(rows, rows)] += (
                errors if weights is None else errors * weights
            ) @ errors.T
        return total

    return sample.selections.fold(products) / sample.n_obs


def _has_slope(node: Node) -> bool:
    return node.op in ROW_WISE and FUNCTIONS[node.op].slope is not None
