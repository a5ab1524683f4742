"""Tables for the terminal. Columns are laid out here, since rich takes longer than a small fit."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from gmm_cli.report.plain import plain
from gmm_cli.report.table import Cell, Figure, Indented, Table, panels, select, text_of

_GAP = 2
_NARROWEST_STUB = 14
_WHOLE_PART = re.compile(r"[(\[]?<?-?\d*")


@dataclass(frozen=True)
class _Terminal:
    width: int | None
    color: bool

    def paint(self, text: str, style: str) -> str:
        if not self.color or not style:
            return text
        from rich.style import Style

        return Style.parse(style).render(text)

    def paragraph(self, text: str, style: str = "", bullet: str = "") -> list[str]:
        room = self.width and self.width - len(bullet)
        first, *rest = _wrap(plain(text), room)
        lines = [bullet + first, *(" " * len(bullet) + line for line in rest)]
        return [self.paint(line, style) for line in lines]


def write(tables: Sequence[Table], width: int | None = None, color: bool = False) -> str:
    terminal = _Terminal(width, color)
    return "\n\n".join("\n".join(_section(table, terminal)) for table in tables) + "\n"


def _section(table: Table, terminal: _Terminal) -> list[str]:
    tint = "yellow" if table.alert else ""
    lines = terminal.paragraph(table.title, f"bold {tint or 'cyan'}") if table.title else []
    if table.groups:
        lines += _fitted(table, terminal)
    bullet = "- " if not table.groups and len(table.notes) > 1 else ""
    for note in table.notes:
        lines += terminal.paragraph(note, tint, bullet)
    return lines


def _fitted(table: Table, terminal: _Terminal) -> list[str]:
    """Too wide a table has its labels wrapped, then its columns dealt into panels."""
    columns = _columns(table)
    widths = [max(map(_length, column)) for column in columns]
    if terminal.width is None:
        return _grid(table, columns, widths, terminal)
    limit = terminal.width + _GAP
    excess = sum(widths) + _GAP * len(widths) - limit
    for i in sorted(range(table.stubs), key=lambda i: -widths[i]):
        longest = max(_length(word) for cell in columns[i] for word in cell.split(" ")) + 2
        cut = max(min(excess, widths[i] - max(longest, _NARROWEST_STUB)), 0)
        widths[i] -= cut
        excess -= cut
    if excess <= 0:
        return _grid(table, columns, widths, terminal)
    lines: list[str] = []
    for chosen in panels(table, [width + _GAP for width in widths], limit):
        panel = select(table, chosen)
        lines += ["", *_grid(panel, _columns(panel), [widths[i] for i in chosen], terminal)]
    return lines[1:]


def _columns(table: Table) -> list[list[str]]:
    """Each column's header and cells as text, with numbers lined up on the decimal point."""
    cells = zip(*table.rows, strict=True) if table.groups else [()] * table.n_columns
    header = table.header or [""] * table.n_columns
    return [[plain(top), *_aligned(column)] for top, column in zip(header, cells, strict=True)]


def _aligned(cells: Sequence[Cell]) -> list[str]:
    texts = [("  " if isinstance(cell, Indented) else "") + plain(text_of(cell)) for cell in cells]
    tails = {
        i: len(texts[i]) - whole.end()
        for i, cell in enumerate(cells)
        if isinstance(cell, Figure)
        and cell.value is not None
        and (whole := _WHOLE_PART.match(cell.text))
    }
    longest = max(tails.values(), default=0)
    for i, tail in tails.items():
        texts[i] += " " * (longest - tail)
    return texts


def _grid(
    table: Table, columns: list[list[str]], widths: list[int], terminal: _Terminal
) -> list[str]:
    def lines_of(cells: Sequence[str]) -> list[str]:
        stubs = [_wrap(cells[i], widths[i]) for i in range(table.stubs)]
        lines = []
        for n in range(max(map(len, stubs))):
            left = [stub[n] if n < len(stub) else "" for stub in stubs]
            padded = [text + " " * (widths[i] - _length(text)) for i, text in enumerate(left)]
            if n == 0:
                padded += [
                    " " * (widths[i] - _length(cells[i])) + cells[i]
                    for i in range(table.stubs, len(cells))
                ]
            lines.append((" " * _GAP).join(padded).rstrip())
        return lines

    rows = zip(*columns, strict=True)
    header = next(rows)
    full = sum(widths) + _GAP * (len(widths) - 1)
    rule = [terminal.paint("─" * min(full, terminal.width or full), "dim")] if table.header else []
    lines = [terminal.paint(line, "bold") for line in lines_of(header)] if table.header else []
    for group in table.groups:
        lines += rule
        for _ in group:
            lines += lines_of(next(rows))
    return lines + rule


def _wrap(text: str, width: int | None) -> list[str]:
    """Break at spaces only, so that no number or name is ever cut."""
    if width is None or _length(text) <= width:
        return [text]
    indent = " " * (len(text) - len(text.lstrip(" ")))
    lines: list[str] = []
    used = 0
    for word in text.split():
        size = _length(word)
        if lines and used + 1 + size <= width:
            lines[-1] += " " + word
            used += 1 + size
        else:
            lines.append(indent + word)
            used = len(indent) + size
    return lines or [""]


def _length(text: str) -> int:
    """The number of terminal cells: none for an accent, two for a wide character."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )
