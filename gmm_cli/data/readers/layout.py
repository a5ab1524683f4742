"""Finds the table among the rows of a text file or a sheet: below titles, above footnotes."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from gmm_cli.core.notes import Notes
from gmm_cli.data.readers.columns import quote
from gmm_cli.data.readers.numerals import is_number

FOOTER_ROWS = 40
_DATUM = re.compile(r"[-+−(]?[$€£]?[.,]?\d[\d\s.,:/%'’$€£)eEQqMmT+-]*")
_FOOTNOTE = re.compile(r"(?i)[#*©]|(sources?|notes?|quelle|fuente)\b.*[: ]|\(?\d+ rows?\b")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|average|mean):?")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in map(str.strip, self.cells) if cell]

    @property
    def is_blank(self) -> bool:
        return not any(map(str.strip, self.cells))


def usual(counts: Sequence[int]) -> int:
    """The commonest count, and of several the largest."""
    tally = Counter(counts)
    return max(tally, key=lambda count: (tally[count], count), default=0)


def find_header(rows: Sequence[Row]) -> Row | None:
    """The fullest row of words in the last block of rows above the data."""
    rows = [row for row in rows if not row.is_blank]
    data = [row for row in rows if _holds_data(row)]
    if not data:
        return max(rows, key=lambda row: len(row.filled), default=None)
    width = usual([len(row.filled) for row in data])
    length = usual([len(row.cells) for row in data])
    first = next(row for row in data if 2 * len(row.filled) > width)
    above = [row for row in rows if row.line < first.line and _could_name(row, width, length)]
    above = [row for row in above if not row.cells[0].startswith("#")] or above[-1:]
    if not above:
        return first
    fitting = [row for row in above if len(row.cells) == length] or above
    most = max(map(_name_count, fitting))
    fullest = [row for row in fitting if _name_count(row) == most]
    if width == 1:
        return fullest[-1]
    header, lines = fullest[-1], {row.line for row in rows}
    for row in reversed(fullest[:-1]):
        if row.line + 1 in lines and not _is_prose(row):
            header = row
    return header


def _holds_data(row: Row) -> bool:
    return any(_DATUM.fullmatch(cell) for cell in row.filled) and not _is_comment(row)


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("# ")


def _name_count(row: Row) -> int:
    """An unnamed first column counts, if there are names after it."""
    return len(row.filled) + (not row.cells[0].strip())


def _could_name(row: Row, width: int, length: int) -> bool:
    lone_name = len(row.cells) == 1 and length == 2 and len(row.cells[0].split()) == 1
    return 2 * _name_count(row) > width or lone_name


def _is_prose(row: Row) -> bool:
    """A title whose commas happen to cut it into as many pieces as there are columns."""
    return all(cell.startswith(" ") for cell in row.cells[1:]) and " " in row.cells[0].strip()


def is_all_data(header: Row) -> bool:
    """Whether the row holds numbers where names belong. Years or 0, 1, 2 may be names."""
    numbers = [cell for cell in header.filled if is_number(cell)]
    if not all(cell.isdecimal() and len(cell) < 10 for cell in numbers):
        return 2 * len(numbers) >= len(header.filled)
    whole = [int(cell) for cell in numbers]
    return len(numbers) == len(header.filled) and whole != sorted(set(whole))


def without_footer(rows: list[Row], width: int, label: str, notes: Notes) -> list[Row]:
    """The rows less the blank rows, footnotes and the row of totals at their end."""
    end = len(rows)
    while end > max(len(rows) - FOOTER_ROWS, 0) and _is_remark(rows[end - 1]):
        end -= 1
    # Without a gap or a telling word, a lone cell is a row of data or the stump of one.
    while end < len(rows) and not _opens_footer(rows, end, width):
        end += 1
    for row in rows[end:]:
        if not row.is_blank:
            notes.remark(f"{label}: the footer from {quote(row.filled[0])} on is left out.")
            break
    while end and rows[end - 1].is_blank:
        end -= 1
    if width > 1 and end > 2 and _is_total(rows[:end]):
        word = quote(rows[end - 1].filled[0])
        notes.warn("total_row", f"{label}: the last row, {word}, is left out as a summary.")
        end -= 1
    return rows[:end]


def _is_remark(row: Row) -> bool:
    filled = row.filled
    if not filled or _FOOTNOTE.match(filled[0]):
        return not any(map(is_number, filled[1:])) or " " in filled[0]
    return len(filled) == 1 and not _DATUM.fullmatch(filled[0])


def _opens_footer(rows: list[Row], index: int, width: int) -> bool:
    row = rows[index]
    if row.is_blank:
        return width > 1 or all(later.is_blank for later in rows[index:])
    after_gap = index > 0 and rows[index - 1].line < row.line - 1
    is_sentence = len(row.filled[0].split()) > 3
    if len(row.cells) >= width and row.filled[0].startswith("#") and not _is_comment(row):
        return False
    return bool(_FOOTNOTE.match(row.filled[0])) or (width > 1 and (after_gap or is_sentence))


def _is_total(rows: list[Row]) -> bool:
    word = rows[-1].filled[0]
    return bool(_TOTAL.fullmatch(word)) and not any(word in row.filled for row in rows[:-1])
