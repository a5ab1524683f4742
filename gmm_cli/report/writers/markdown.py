"""A pipe table, as GitHub, Pandoc and Quarto read it."""

import re
from collections.abc import Sequence

from gmm_cli.report.plain import plain
from gmm_cli.report.table import Cell, Figure, Indented, Table

_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;"}
# An underscore inside a word is no emphasis, and one caret no superscript.
_MARKUP = re.compile(r"[\\`*\[\]|<>&$~#@]|(?<![^\W_])_|_(?![^\W_])|\^(?=\S*\^)|(?<=:)/(?=/)")
_LIST_MARK = re.compile(r"^(\(?\w{0,3}?)([-+:.)])(?= |$)|^()([-=+])")


def write(table: Table) -> str:
    blocks = [f"**{_escape(table.title).strip()}**"] if table.title else []
    if table.groups:
        blocks.append(_grid(table))
    blocks += [_LIST_MARK.sub(_as_text, _escape(note).strip()) for note in table.notes]
    return "\n\n".join(blocks) + "\n"


def _grid(table: Table) -> str:
    header = table.header or [""] * table.n_columns
    rows = [[_cell(cell) for cell in row] for row in (header, *table.rows)]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        padded = (
            cell.ljust(width) if i < table.stubs else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(cells, widths, strict=True))
        )
        return f"| {' | '.join(padded)} |"

    edge = ":" if table.centered else "-"
    rule = [
        ":" + "-" * (width - 1) if i < table.stubs else edge + "-" * (width - 2) + ":"
        for i, width in enumerate(widths)
    ]
    return "\n".join(map(line, [rows[0], rule, *rows[1:]]))


def _cell(cell: Cell) -> str:
    if isinstance(cell, Figure):
        return cell.text + cell.stars.replace("*", r"\*")
    return ("&emsp;" if cell and isinstance(cell, Indented) else "") + _escape(cell)


def _escape(text: str) -> str:
    return _MARKUP.sub(lambda found: _ENTITIES.get(found[0], "\\" + found[0]), plain(text))


def _as_text(mark: re.Match[str]) -> str:
    """Keep the start of a note from opening a list or a rule."""
    return f"{mark[1] or ''}\\{mark[2] or mark[4]}"
