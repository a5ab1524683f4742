"""Opens whatever `data.path` names."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gmm_cli.core.errors import DataError, SpecError
from gmm_cli.core.notes import Notes
from gmm_cli.data.readers.delimited import DelimitedReader
from gmm_cli.data.readers.files import files_of, label_of, start_hashing
from gmm_cli.data.readers.sniff import sniff
from gmm_cli.data.readers.source import PATH, CachedSource, Reader
from gmm_cli.data.readers.streams import TextFile, text_file
from gmm_cli.data.section import DataSpec
from gmm_cli.data.table import Dating, Source

__all__ = ["files_of", "open_reader", "open_source"]

_READING_KEYS = ("delimiter", "decimal", "encoding", "header", "sheet")
_KEYS_OF = {
    "text": ("delimiter", "decimal", "encoding", "header"),
    "Excel": ("decimal", "header", "sheet"),
}
_SIGNATURES = {
    b"PAR1\x15": "Parquet",
    b"ARROW1\0": "Feather",
    b"<stata_dta>": "Stata",
    b"PK\x03\x04": "Excel",
}
_SUFFIXES = {
    ".parquet": "Parquet",
    ".pq": "Parquet",
    ".feather": "Feather",
    ".arrow": "Feather",
    ".dta": "Stata",
}
_FOREIGN = (".ods", ".numbers", ".zip", ".sav", ".sas7bdat", ".rds", ".rdata", ".mat", ".json")


def open_source(spec: DataSpec, folder: Path, opened: dict[Any, Any]) -> Source:
    """`opened` keeps the sources of a batch, so that a shared file is read once."""
    paths = files_of(spec, folder)
    options = tuple(getattr(spec, key) for key in _READING_KEYS)
    key = (tuple(path.resolve() for path in paths), label_of(spec), options, tuple(spec.na_values))
    if key not in opened:
        opened[key] = CachedSource(open_reader(paths, spec), start_hashing(paths))
    dating = dating_of(spec)
    source: Source = opened.setdefault((key, dating), replace(opened[key], dating=dating))
    return source


def dating_of(spec: DataSpec) -> Dating:
    return Dating(spec.date_order, spec.time, spec.frequency)


def open_reader(paths: list[Path], spec: DataSpec) -> Reader:
    if len(paths) == 1:
        return _open_file(paths[0], spec)
    from gmm_cli.data.readers.stacked import StackedReader

    return StackedReader(label_of(spec), [_open_file(path, spec) for path in paths])


def _open_file(path: Path, spec: DataSpec) -> Reader:
    kind = _format_of(path)
    for key in _READING_KEYS:
        if getattr(spec, key) is not None and key not in _KEYS_OF.get(kind, ()):
            cause = f"data.{key} has no meaning for the {kind} file {path.name}."
            raise SpecError(cause, "Remove it.", ("data", key))
    if kind == "text":
        notes = Notes()
        file = text_file(path, path.name, spec.encoding)
        return DelimitedReader(file, sniff(file, spec, notes), notes)
    if kind == "Excel":
        from gmm_cli.data.readers.workbook import WorkbookReader

        return WorkbookReader(path, spec)
    if kind == "Stata":
        from gmm_cli.data.readers.stata import StataReader

        return StataReader(path, spec)
    from gmm_cli.data.readers.columnar import FeatherReader, ParquetReader

    return ParquetReader(path, spec) if kind == "Parquet" else FeatherReader(path, spec)


def _format_of(path: Path) -> str:
    """By content before name: exports are often named for the wrong format."""
    start, suffix = TextFile(path, path.name).head(16), path.suffix.lower()
    if suffix in _FOREIGN or start.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            f"{path.name} is in a format that gmm does not read, or has a password.",
            "Save it as CSV, Parquet, Feather, Stata .dta or .xlsx.",
            PATH,
        )
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    return _SUFFIXES.get(suffix, "text")
