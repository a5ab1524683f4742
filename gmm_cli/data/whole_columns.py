"""What a column in parts is, and the words that it gives its codes."""

import numpy as np

from gmm_cli.core.parts import Parts
from gmm_cli.data.table import Kind, Table


def kind_of(tables: Parts[Table], name: str) -> Kind:
    """Every part knows that of the whole."""
    return tables.fold(lambda table: table.kind(name), lambda first, _: first)


def codes_by_label(tables: Parts[Table], name: str) -> dict[str, float]:
    """Of the labels that occur."""

    def own(table: Table) -> dict[str, float]:
        text, numbers = table.text(name), table.numbers(name)
        codes = np.zeros(len(text.levels) + 1)
        codes[text.codes] = numbers
        return dict(zip(text.levels.tolist(), codes[:-1].tolist(), strict=True))

    return tables.fold(own, lambda left, right: left | right)
