"""Works out a text file's dialect from its first lines."""

import re

from gmm_cli.core.errors import DataError
from gmm_cli.core.notes import Notes
from gmm_cli.data.readers.delimiters import detect_delimiter, first_rows, stated_delimiter
from gmm_cli.data.readers.dialect import Dialect
from gmm_cli.data.readers.layout import Row, find_header, is_all_data, units_row
from gmm_cli.data.readers.numerals import Style, shown_decimal
from gmm_cli.data.readers.source import PATH, clean_names
from gmm_cli.data.readers.streams import TextFile, decode
from gmm_cli.data.section import DataSpec

SAMPLE_BYTES = 2**18
HEADER = ("data", "header")


def sniff(file: TextFile, spec: DataSpec, notes: Notes) -> Dialect:
    text = _sample(file, notes)
    delimiter = stated_delimiter(spec.delimiter)
    if declared := re.match(r'"?sep=([^\w"\r\n])"?(?=[\r\n])', text):  # Excel's own hint
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or detect_delimiter(text, spec.header)
    rows = first_rows(text, delimiter, spec.header)
    header = choose_header(rows, spec.header, file.label, notes)
    body = [row for row in rows if row.line > header.line and not row.is_blank]
    lines = re.split(r"\r\n|\r|\n", text, maxsplit=rows[-1].line)
    names = header.cells
    if _has_row_names(header, body, lines, delimiter):
        names = ["", *names]
    last = units_row(header, body, spec.na_values, file.label, notes) or header
    style = _style(body, delimiter, spec)
    if style.decimal == "," and not spec.decimal:
        notes.remark(f"{file.label} is read with a decimal comma.")
    return Dialect(
        delimiter,
        tuple(clean_names(names)),
        last.line + "".join(last.cells).count("\n"),
        style,
        is_padded=any(f'{delimiter} "' in line for line in lines[:-1]),
    )


def choose_header(rows: list[Row], stated: int | None, label: str, notes: Notes) -> Row:
    if stated:
        for row in rows:
            if row.line == stated and not row.is_blank:
                return row
        raise DataError(f"{label} has no names on line {stated}.", "Correct data.header.", HEADER)
    header = find_header(rows)
    if header is None:
        raise DataError(f"{label} is empty.", key=PATH)
    if is_all_data(header):
        raise DataError(
            f"{label} has no header: line {header.line} holds numbers where names belong.",
            "Add a row with a name for each column, or give its line as data.header.",
            HEADER,
        )
    if any(row.line < header.line and not row.is_blank for row in rows):
        notes.remark(f"{label}: the names are on line {header.line}; what is above is left out.")
    return header


def _sample(file: TextFile, notes: Notes) -> str:
    """Whole lines from the start, and at least a few however long they are."""
    size = SAMPLE_BYTES
    while len(head := file.head(size)) == size:
        if max(head.count(b"\n"), head.count(b"\r")) > 5 or size > 2**25:
            head = head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1] or head
            break
        size *= 8
    if b"\0" in head:
        raise DataError(
            f"{file.label} is not a text file, or is damaged.",
            "The formats are CSV, TSV, Parquet, Feather, Stata .dta and .xlsx.",
            PATH,
        )
    text = decode(head)
    if not head.isascii() and text.encode() != head:
        notes.remark(f"{file.label} is read as Windows-1252; data.encoding overrules that.")
    return text.lstrip("\ufeff")


def _has_row_names(header: Row, body: list[Row], lines: list[str], delimiter: str) -> bool:
    """R's write.table leaves the row names out of the header."""
    if not body or any(len(row.cells) != len(header.cells) + 1 for row in body):
        return False
    first_cells = {row.cells[0] for row in body}
    if len(first_cells) < len(body) or not any(row.cells[-1].strip() for row in body):
        return False
    is_quoted = all(lines[row.line - 1].lstrip().startswith('"') for row in (header, body[0]))
    return is_quoted or (delimiter in " \t" and all(map(str.isdecimal, first_cells)))


def _style(body: list[Row], delimiter: str, spec: DataSpec) -> Style:
    na_values = tuple(spec.na_values)
    if spec.decimal:
        return Style(spec.decimal, True, na_values)
    cells = [cell.strip() for row in body for cell in row.cells]
    decimal = shown_decimal(cells)
    # Where commas part the cells, only quotes can hold a decimal comma.
    if not decimal and delimiter != ";" and not any(re.search(r"\d,\d", cell) for cell in cells):
        decimal = "."
    return Style(decimal, False, na_values)
