"""Works out a text file's dialect from its first lines."""

import re
from contextlib import suppress
from itertools import islice

from gmm_cli.core.errors import DataError, SpecError
from gmm_cli.core.notes import Notes
from gmm_cli.data.readers.dialect import Dialect, LineError, split_rows
from gmm_cli.data.readers.layout import Row, find_header, is_all_data, usual
from gmm_cli.data.readers.numerals import Style, shown_decimal
from gmm_cli.data.readers.source import PATH, clean_names
from gmm_cli.data.readers.streams import TextFile, decode
from gmm_cli.spec.data import DataSpec

SAMPLE_BYTES = 2**18
SAMPLE_ROWS = 100
HEADER = ("data", "header")
# In order of preference: commas and spaces also occur within cells.
_DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "pipe", ",": "comma", " ": "space"}
_SPELLINGS = {name: mark for mark, name in _DELIMITERS.items()} | {"\\t": "\t", "whitespace": " "}


def sniff(file: TextFile, spec: DataSpec, notes: Notes) -> Dialect:
    text = _sample(file, notes)
    delimiter = _stated_delimiter(spec.delimiter)
    if declared := re.match(r'"?sep=([^\w"\r\n])"?(?=[\r\n])', text):  # Excel's own hint
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or _detect_delimiter(text, spec.header)
    rows = _first_rows(text, delimiter, spec.header)
    header = choose_header(rows, spec.header, file.label, notes)
    body = [row for row in rows if row.line > header.line and not row.is_blank]
    lines = re.split(r"\r\n|\r|\n", text, maxsplit=rows[-1].line)
    names = header.cells
    if _has_row_names(header, body, lines, delimiter):
        names = ["", *names]
    style = _style(body, delimiter, spec)
    if style.decimal == "," and not spec.decimal:
        notes.remark(f"{file.label} is read with a decimal comma.")
    return Dialect(
        delimiter,
        tuple(clean_names(names)),
        header.line + "".join(header.cells).count("\n"),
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


def _stated_delimiter(stated: str | None) -> str | None:
    if stated is None:
        return None
    mark = _SPELLINGS.get(stated.lower(), stated)
    if len(mark) != 1 or mark in '"\r\n\0' or mark.isalnum():
        fix = "Give one character, or one of tab, space, comma, semicolon and pipe."
        raise SpecError(f"{stated!r} cannot be a delimiter.", fix, ("data", "delimiter"))
    return mark


def _first_rows(text: str, delimiter: str, header: int | None) -> list[Row]:
    rows: list[Row] = []
    with suppress(LineError):  # reading the file reports it
        rows.extend(islice(split_rows(text, delimiter, strict=False), SAMPLE_ROWS + (header or 0)))
    return rows


def _detect_delimiter(text: str, header_line: int | None) -> str:
    """The mark that gives most rows one length, under a header of names."""
    scores: dict[str, tuple[bool, bool, int]] = {}
    start = "\n".join(text.split("\n", SAMPLE_ROWS + (header_line or 0))[:-1]) or text
    for mark in _DELIMITERS:
        if mark not in start or (mark == " " and any(all(score) for score in scores.values())):
            continue
        rows = _first_rows(text, mark, header_line)
        rows = [row for row in rows if row.line >= (header_line or 0) and not row.is_blank]
        header = rows[0] if header_line and rows else find_header(rows)
        if header is None:
            continue
        lengths = [len(row.cells) for row in rows if row.line >= header.line]
        length = usual(lengths)
        if length > 1 or (len(header.cells) > 1 and mark != " "):
            is_named = not all(re.match(r"\s*[-+]?[\d.]", cell) for cell in header.filled)
            is_even = 2 * lengths.count(length) >= len(lengths)
            scores[mark] = (is_named, is_even, lengths.count(length))
    best = max(scores, key=scores.__getitem__, default=None)
    if best is None or (not scores[best][0] and _is_one_column(start)):
        return ";" if "\t" in start else "\t"
    return best


def _is_one_column(start: str) -> bool:
    """A name above numbers with decimal commas."""
    name, *lines = start.strip().splitlines() or [""]
    return bool(lines) and "," not in name and all(re.fullmatch(r"[-\d.]*,?\d*", x) for x in lines)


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
