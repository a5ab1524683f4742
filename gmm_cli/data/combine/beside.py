"""A table with columns from another beside its own."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from gmm_cli.core.arrays import Array
from gmm_cli.data.rows import Rows
from gmm_cli.data.table import Categories, Kind, Table

if TYPE_CHECKING:
    from gmm_cli.data.time.calendar import Calendar


def beside(table: Table, added: Rows) -> Table:
    """A partition stays one that can be taken apart."""
    if isinstance(table, Rows):
        calendars = {**table.calendars, **added.calendars}
        return replace(table, columns={**table.columns, **added.columns}, calendars=calendars)
    return _Beside(table, added)


@dataclass(frozen=True)
class _Beside:
    own: Table
    added: Rows

    def _holder(self, name: str) -> Table:
        return self.added if name in self.added.columns else self.own

    @property
    def n_rows(self) -> int:
        return self.own.n_rows

    def kind(self, name: str) -> Kind:
        return self._holder(name).kind(name)

    def calendar(self, name: str) -> "Calendar | None":
        return self._holder(name).calendar(name)

    def numbers(self, name: str) -> Array:
        return self._holder(name).numbers(name)

    def categories(self, name: str) -> Categories:
        return self._holder(name).categories(name)

    def text(self, name: str) -> Categories:
        return self._holder(name).text(name)

    def adopt(self, name: str, numbers: Array) -> None:
        self._holder(name).adopt(name, numbers)

    def place(self, row: int) -> str:
        return self.own.place(row)
