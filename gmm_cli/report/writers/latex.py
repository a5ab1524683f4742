r"""A booktabs table that a paper can `\input` and that also compiles on its own."""

import re
import textwrap
from collections.abc import Sequence

from gmm_cli.report.plain import plain
from gmm_cli.report.table import Cell, Figure, Indented, Table
from gmm_cli.report.writers.page_fit import (
    LONGEST_HEADING,
    LONGEST_STUB,
    column_widths,
    page_panels,
)
from gmm_cli.report.writers.tex_text import escape

_PAGE_CHARACTERS = 104
_PAGE_ROWS = 44
_SIZES = ((76, ""), (90, r"\small"), (_PAGE_CHARACTERS, r"\footnotesize"))
# LaTeX disables \@nodocument once a document has begun.
_OPENING = (
    r"\expandafter\ifx\csname @nodocument\endcsname\relax\else"
    "\n"
    r"  \documentclass{article}\usepackage{%s}\usepackage[margin=2cm]{geometry}"
    "\n"
    r"  \pagestyle{empty}\def\gmmend{\end{document}}\begin{document}"
    "\n"
    r"\fi"
)
_CLOSING = r"\ifdefined\gmmend\expandafter\gmmend\fi"


def write(table: Table) -> str:
    parts = page_panels(table, _PAGE_CHARACTERS) if table.groups else []
    height = sum(3 + len(list(part.rows)) for part in parts) + len(" ".join(table.notes)) // 100
    floats = height <= _PAGE_ROWS
    packages = "booktabs" if floats else "booktabs,longtable"
    widest = max((sum(column_widths(part)) for part in parts), default=0)
    size = next((size for most, size in _SIZES if widest <= most), r"\scriptsize")
    body = _float(table, parts) if floats else _over_pages(table, parts)
    start, end = (r"\begin{table}[htbp]", r"\end{table}") if floats else ("{", "}")
    lines = [
        rf"% Compile this file, or \input it in a document that has \usepackage{{{packages}}}.",
        _OPENING % packages,
        start,
        rf"\centering{size}\setlength{{\tabcolsep}}{{5pt}}",
        *body,
        end,
        _CLOSING,
    ]
    return "\n".join(lines) + "\n"


def _float(table: Table, parts: Sequence[Table]) -> list[str]:
    lines = [rf"\caption{{{escape(table.title)}}}\smallskip"] if table.title else []
    for part in parts:
        lines += [rf"\begin{{tabular}}{{{_alignment(part)}}}", *_head(part), *_body(part)]
        lines += [r"\end{tabular}\par\medskip"]
    if table.notes:
        lines += [r"\begin{minipage}{0.9\linewidth}", *_notes(table), r"\end{minipage}"]
    return lines


def _over_pages(table: Table, parts: Sequence[Table]) -> list[str]:
    lines = []
    for n, part in enumerate(parts):
        lines.append(rf"\begin{{longtable}}{{{_alignment(part)}}}")
        if table.title and n == 0:
            lines += [rf"\caption{{{escape(table.title)}}}\\", *_head(part), r"\endfirsthead"]
        lines += [*_head(part), r"\endhead", *_body(part), r"\end{longtable}"]
        if n or not table.title:
            # longtable counts itself as a numbered table even without a caption.
            lines.append(r"\addtocounter{table}{-1}")
    return lines + _notes(table)


def _notes(table: Table) -> list[str]:
    if not table.notes:
        return []
    return [r"\footnotesize\raggedright\emph{Notes.}", *map(escape, table.notes), r"\par"]


def _alignment(table: Table) -> str:
    return "l" * table.stubs + ("c" if table.centered else "r") * (table.n_columns - table.stubs)


def _head(table: Table) -> list[str]:
    if not table.header:
        return [r"\toprule"]
    cells = [
        _stacked(text, LONGEST_HEADING, "b", side)
        for text, side in zip(table.header, _alignment(table), strict=True)
    ]
    return [r"\toprule", " & ".join(cells) + r" \\", r"\midrule"]


def _body(table: Table) -> list[str]:
    stars = [
        max(len(cell.stars) if isinstance(cell, Figure) else 0 for cell in column)
        for column in zip(*table.rows, strict=True)
    ]
    lines = []
    for group in table.groups:
        for row in group:
            cells = (_cell(cell, 0 if table.centered else stars[i]) for i, cell in enumerate(row))
            lines.append(" & ".join(cells) + r" \\")
        lines.append(r"\midrule")
    return [*lines[:-1], r"\bottomrule"]


def _cell(cell: Cell, room_for_stars: int) -> str:
    if isinstance(cell, str):
        indent = r"\quad " if cell and isinstance(cell, Indented) else ""
        return indent + _stacked(cell, LONGEST_STUB, "t", "l")
    formula = re.sub(r"e([-+]\d+)", lambda e: rf"{{\times}}10^{{{int(e[1])}}}", cell.text)
    formula = formula.replace("∞", r"\infty").replace("∪", r"\cup").replace("<", "{<}")
    # Stars take no width, so that they move no decimal point.
    stars = rf"\rlap{{$^{{{cell.stars}}}$}}" if cell.stars else ""
    room = rf"\hspace{{{0.4 * room_for_stars:.1f}em}}" if room_for_stars else ""
    return f"${formula}${stars}{room}"


def _stacked(text: str, width: int, anchor: str, side: str) -> str:
    lines = textwrap.wrap(plain(text), width, break_long_words=False, break_on_hyphens=False)
    if len(lines) < 2:
        return escape(text)
    rows = r"\\".join(map(escape, lines))
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{rows}\end{{tabular}}"
