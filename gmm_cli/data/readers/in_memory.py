"""Data that are already in memory: a pandas data frame, or arrays by name."""

import hashlib
from collections.abc import Mapping, Sequence
from datetime import date
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmm_cli.data.readers.cells import TextColumn
from gmm_cli.data.readers.columns import EXACT_INTEGERS, Column, NumberColumn, spell, spell_date
from gmm_cli.data.readers.numerals import Style
from gmm_cli.data.readers.source import CachedSource, Reader, clean_names
from gmm_cli.data.table import Source


def typed_style(na_values: Sequence[str]) -> Style:
    return Style(na_values=tuple(na_values), has_nulls=True)


def frame_source(frame: Any, na_values: Sequence[str] = ()) -> Source:
    """The named levels of the index count as columns."""
    reader = _FrameReader(frame, typed_style(na_values))
    return CachedSource(reader, cache(reader.sha256))


def array_source(arrays: Mapping[str, NDArray[Any]], label: str) -> Source:
    reader = _ArrayReader(arrays, label)
    return CachedSource(reader, reader.sha256)


class _ArrayReader(Reader):
    def __init__(self, arrays: Mapping[str, NDArray[Any]], label: str) -> None:
        super().__init__(label)
        self.arrays, self.names = arrays, list(arrays)

    def load(self, wanted: Mapping[str, bool]) -> tuple[int, dict[str, Column]]:
        n_rows = len(next(iter(self.arrays.values()), ()))
        return n_rows, {name: from_array(name, self.arrays[name], Style()) for name in wanted}

    def sha256(self) -> str:
        digest = hashlib.sha256()
        for name, values in self.arrays.items():
            digest.update(name.encode() + b"\0" + values.tobytes())
        return digest.hexdigest()


class _FrameReader(Reader):
    def __init__(self, frame: Any, style: Style) -> None:
        super().__init__("the data frame")
        self.frame, self.style = frame, style
        index = frame.index.names
        self.levels = [i for i, name in enumerate(index) if name is not None and name not in frame]
        self.names = clean_names([*frame.columns, *(index[level] for level in self.levels)])

    def _series(self, position: int) -> Any:
        level = position - self.frame.shape[1]
        if level < 0:
            return self.frame.iloc[:, position]
        return self.frame.index.get_level_values(self.levels[level])

    def load(self, wanted: Mapping[str, bool]) -> tuple[int, dict[str, Column]]:
        return len(self.frame), {
            name: from_series(name, self._series(self.names.index(name)), self.style)
            for name in wanted
        }

    def sha256(self) -> str:
        from pandas.util import hash_pandas_object

        digest = hashlib.sha256()
        for position, name in enumerate(self.names):
            series = self._series(position)
            series = series.astype(str) if series.dtype == object else series
            hashes = hash_pandas_object(series, index=False).to_numpy()
            digest.update(name.encode(errors="replace") + b"\0" + hashes.tobytes())
        return digest.hexdigest()


def from_array(name: str, values: NDArray[Any], style: Style) -> Column:
    kind = values.dtype.kind
    if kind in "fb" or (kind in "iu" and not _is_inexact(values)):
        return NumberColumn(name, values, style.missing_numbers)
    levels, codes = np.unique(values, return_inverse=True)
    return TextColumn(name, list(map(spell_cell, levels.tolist())), style, codes)


def from_series(name: str, series: Any, style: Style) -> Column:
    kind = series.dtype.kind
    if kind in "fb" or (kind in "iu" and not _is_inexact(series.dropna().to_numpy())):
        stored = f"f{series.dtype.itemsize}" if kind == "f" else float
        return NumberColumn(name, series.to_numpy(stored, na_value=np.nan), style.missing_numbers)
    try:
        codes, levels = series.factorize()
    except (TypeError, NotImplementedError):  # cells that hold lists
        codes, levels = series.astype(str).factorize()
    return TextColumn(name, list(map(spell_cell, levels)), style, codes)


def _is_inexact(integers: NDArray[Any]) -> bool:
    """Whether floats would round some of these, as they would long identifiers."""
    return len(integers) > 0 and max(int(integers.max()), -int(integers.min())) >= EXACT_INTEGERS


def spell_cell(value: Any) -> str:
    """A typed value as a CSV file would hold it."""
    if isinstance(value, date):
        return spell_date(value)
    if isinstance(value, float | np.floating):
        return spell(float(value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if getattr(value, "freqstr", "").startswith("W"):  # pandas spells a week by both its ends
        return spell_date(value.end_time.date())
    return "" if value is None else str(value)
