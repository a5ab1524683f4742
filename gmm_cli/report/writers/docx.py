"""A Word document with a native table, ruled like booktabs."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import TYPE_CHECKING

from docx import Document
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt

from gmm_cli.report.plain import plain
from gmm_cli.report.table import Cell, Figure, Indented, Table
from gmm_cli.report.writers.page_fit import GAP, column_widths, page_panels

if TYPE_CHECKING:
    from docx.document import Document as WordDocument
    from docx.table import _Cell, _Row

_LONGEST_STUB = 22
_PAGE_POINTS = 468
# In ems, with room for the wider font that stands in where Times is missing.
_DIGIT_WIDTH = 0.66
_CELL_MARGINS = 11
_FONT_SIZES = (10, 9, 8)
_THICK, _THIN = 10, 4


def write(table: Table) -> bytes:
    document = Document()
    properties = document.core_properties
    properties.author = properties.comments = ""
    properties.title = plain(table.title)[:255]
    for section in document.sections:
        section.left_margin = section.right_margin = Inches(1)
    parts = page_panels(table, _points(table, _FONT_SIZES[-1]), _PAGE_POINTS)
    fitting = (s for s in _FONT_SIZES if all(sum(_points(p, s)) <= _PAGE_POINTS for p in parts))
    size = next(fitting, _FONT_SIZES[-1])
    style = document.styles["Normal"]
    style.font.name, style.font.size = "Times New Roman", Pt(size)
    style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
    style.paragraph_format.line_spacing = 1
    if table.title:
        caption = document.add_paragraph()
        caption.add_run(plain(table.title)).bold = True
        caption.paragraph_format.keep_with_next = True
        caption.paragraph_format.space_after = Pt(4)
    for n, part in enumerate(parts):
        if n:
            document.add_paragraph()
        _add_table(document, part, _points(part, size))
    notes = document.add_paragraph()
    notes.paragraph_format.space_before = Pt(4)
    # Word would break a line after a hyphen, and part a number from its sign.
    said = re.sub(r"(?<=[\[( ])-(?=\d)", "−", plain(" ".join(table.notes)))
    notes.add_run(said).font.size = Pt(min(size, 9))
    return _timeless(document)


def _add_table(document: "WordDocument", table: Table, widths: Sequence[float]) -> None:
    grid = document.add_table(0, table.n_columns)
    grid.autofit = False
    for column, points in zip(grid.columns, widths, strict=True):
        column.width = Pt(points)
    groups: list[Sequence[Sequence[Cell]]] = [[table.header]] if table.header else []
    for group in [*groups, *table.groups]:
        for cells in group:
            row = grid.add_row()
            for i, (target, cell) in enumerate(zip(row.cells, cells, strict=True)):
                _fill(target, cell, i < table.stubs, table.centered)
        last = group is table.groups[-1]
        if len(grid.rows) == len(group):
            _rule(grid.rows[0], "top", _THICK)
        _rule(row, "bottom", _THICK if last else _THIN)
    if table.header:
        grid.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))


def _points(table: Table, font_size: int) -> list[float]:
    widths = column_widths(table, _LONGEST_STUB)
    return [(n - GAP + 0.5) * _DIGIT_WIDTH * font_size + _CELL_MARGINS for n in widths]


def _fill(target: "_Cell", cell: Cell, is_stub: bool, centered: bool) -> None:
    paragraph = target.paragraphs[0]
    if not is_stub:
        paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if centered else WD_ALIGN_PARAGRAPH.RIGHT
    if isinstance(cell, Indented):
        paragraph.paragraph_format.left_indent = Pt(10)
    paragraph.add_run(cell.text if isinstance(cell, Figure) else plain(cell))
    if isinstance(cell, Figure) and cell.stars:
        paragraph.add_run(cell.stars).font.superscript = True


def _rule(row: "_Row", side: str, eighths_of_a_point: int) -> None:
    for cell in row.cells:
        properties = cell._tc.get_or_add_tcPr()
        if properties.find(qn("w:tcBorders")) is None:
            properties.append(OxmlElement("w:tcBorders"))
        line = {qn("w:val"): "single", qn("w:sz"): str(eighths_of_a_point)}
        properties.find(qn("w:tcBorders")).append(OxmlElement(f"w:{side}", line))


def _timeless(document: "WordDocument") -> bytes:
    """Zip entries carry the clock time, which would change the bytes on every run."""
    saved, repacked = io.BytesIO(), io.BytesIO()
    document.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(repacked, "w") as target:
        for name in source.namelist():
            target.writestr(zipfile.ZipInfo(name), source.read(name), zipfile.ZIP_DEFLATED)
    return repacked.getvalue()
