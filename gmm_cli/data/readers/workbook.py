"""Excel workbooks."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from openpyxl import load_workbook
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.utils import get_column_letter

from gmm_cli.core.errors import DataError, GmmError, listed
from gmm_cli.data.readers.cells import TextColumn
from gmm_cli.data.readers.columns import Column
from gmm_cli.data.readers.in_memory import spell_cell
from gmm_cli.data.readers.layout import SAMPLE_ROWS, Row, find_header, units_row, without_footer
from gmm_cli.data.readers.numerals import Style, is_number
from gmm_cli.data.readers.sniff import choose_header
from gmm_cli.data.readers.source import PATH, Reader, clean_names
from gmm_cli.data.readers.streams import unreadable
from gmm_cli.data.section import DataSpec

SHEET = ("data", "sheet")


class WorkbookReader(Reader):
    def __init__(self, path: Path, spec: DataSpec) -> None:
        super().__init__(path.name)
        self.path = path
        self.style = Style(spec.decimal or ".", bool(spec.decimal), tuple(spec.na_values))
        self.unset: set[tuple[int, int]] = set()  # cells that exist but hold no value
        with self._opened() as book:
            sheet = self._choose(book.worksheets, spec.sheet)
            self.title = sheet.title
            if len(book.worksheets) > 1:
                self.label = f"{path.name}, sheet '{sheet.title}'"
            rows = list(self._rows(sheet))
        header = choose_header(
            _padded(rows[: SAMPLE_ROWS + (spec.header or 0)]), spec.header, self.label, self.notes
        )
        self.names = clean_names(header.cells)
        below = _padded(rows[header.line : header.line + SAMPLE_ROWS])
        last = units_row(header, below, spec.na_values, self.label, self.notes) or header
        body = without_footer(rows[last.line :], len(header.filled), self.label, self.notes)
        self.rows = [row for row in body if not row.is_blank or len(header.filled) == 1]
        if len(self.rows) < len(body):
            self.notes.remark(f"{self.label}: blank rows among the data are skipped.")

    @contextmanager
    def _opened(self, *, values: bool = True) -> Iterator[Any]:
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                self.path.open("rb") as stream,
                closing(load_workbook(stream, read_only=True, data_only=values)) as book,
            ):
                yield book
        except GmmError:
            raise
        except Exception as error:  # a damaged file fails in openpyxl with errors of any kind
            raise unreadable(self.label, error) from None

    def _choose(self, sheets: list[Any], stated: str | int | None) -> Any:
        titles = [sheet.title for sheet in sheets]
        if stated is not None:
            by_name = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
            by_name |= {sheet.title.strip().casefold(): sheet for sheet in sheets}
            if (key := str(stated).strip().casefold()) in by_name:
                return by_name[key]
            fix = f"Its sheets, counted from 1, are {listed(titles)}."
            raise DataError(f"{self.label} has no sheet {stated!r}.", fix, SHEET)
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        if len(shown) == 1:
            return shown[0]
        samples = [_padded(list(islice(self._rows(sheet), SAMPLE_ROWS))) for sheet in shown]
        self.unset.clear()
        sizes = [sum(is_number(cell) for row in rows for cell in row.filled) for rows in samples]
        headers = [header and header.filled for header in map(find_header, samples)]
        best = sizes.index(max(sizes))
        if headers[best] and headers.count(headers[best]) > 1:
            cause = f"{self.label} has several sheets with the same columns."
            raise DataError(cause, f"Set data.sheet to one of {listed(titles)}.", SHEET)
        self.notes.remark(
            f"{self.label}: sheet '{shown[best].title}' is read; data.sheet chooses another."
        )
        return shown[best]

    def _rows(self, sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
        for line, cells in enumerate(sheet.iter_rows(), 1):
            texts = []
            for position, cell in enumerate(cells):
                value, text = cell.value, spell_cell(cell.value)
                if value is None and cell is not EMPTY_CELL and cell.data_type == "n":
                    self.unset.add((line, position))
                is_float = isinstance(value, float)
                texts.append(text.replace(".", self.style.decimal or ".") if is_float else text)
            yield Row(line, texts)

    @cached_property
    def _uncalculated(self) -> list[tuple[int, int]]:
        """Formulas that were saved without a result would otherwise pass for missing values."""
        with self._opened(values=False) as book:
            sheet = book[self.title]
            sheet.reset_dimensions()
            return [
                (line, position)
                for line, values in enumerate(sheet.iter_rows(values_only=True), 1)
                for position, value in enumerate(values)
                if value is not None and (line, position) in self.unset
            ]

    def load(self, wanted: Mapping[str, bool]) -> tuple[int, dict[str, Column]]:
        columns: dict[str, Column] = {}
        for name in wanted:
            position = self.names.index(name)
            self._refuse_uncalculated(position)
            cells = [row.cells[position] if position < len(row.cells) else "" for row in self.rows]
            columns[name] = TextColumn(name, cells, self.style)
        return len(self.rows), columns

    def _refuse_uncalculated(self, position: int) -> None:
        suspects = {(row.line, position) for row in self.rows} & self.unset
        if suspects and (found := suspects.intersection(self._uncalculated)):
            cell = f"{get_column_letter(position + 1)}{min(found)[0]}"
            cause = f"{self.label}: the formula in cell {cell} has no saved result."
            raise DataError(cause, "Open the workbook in a spreadsheet program and save it.", PATH)

    def place(self, row: int) -> str:
        return f"{self.label}, row {self.rows[row].line}"


def _padded(rows: list[Row]) -> list[Row]:
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]
