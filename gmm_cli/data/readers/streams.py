"""A text file's bytes: unpacked, and in UTF-8 whatever they were saved in."""

import codecs
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import BinaryIO

from gmm_cli.core.encodings import HEAD_BYTES, wide_encoding
from gmm_cli.core.errors import DataError, SpecError
from gmm_cli.data.readers.source import PATH

ENCODING = ("data", "encoding")
_PACKERS = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\xfd7zXZ\x00": "lzma"}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("gmm_windows_1252", _as_windows_1252)


def decode(data: bytes | bytearray) -> str:
    """UTF-8, with whatever is not valid in it taken for Windows-1252."""
    return data.decode("utf-8", "gmm_windows_1252")


@dataclass(frozen=True)
class TextFile:
    """`encoding` is None for UTF-8 and Windows-1252, whose bytes pass as they are."""

    path: Path
    label: str
    packer: str | None = None
    encoding: str | None = None

    @property
    def is_seekable(self) -> bool:
        return not self.packer and not self.encoding

    @contextmanager
    def open(self) -> Iterator[io.BufferedIOBase]:
        failures: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error)
        module = import_module(self.packer or "io")
        if self.packer == "lzma":
            failures += (module.LZMAError,)
        try:
            with module.open(self.path, "rb") as stream:
                yield _recoded(stream, self.encoding) if self.encoding else stream
        except UnicodeError:
            cause = f"{self.label} is not valid {self.encoding} text, or is cut off."
            raise DataError(cause, "Set data.encoding, or save it as UTF-8.", ENCODING) from None
        except failures as error:
            raise unreadable(self.label, error) from None

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def lines_before(self, offset: int) -> int:
        lines = 0
        with self.open() as stream:
            while offset > 0 and (data := stream.read(min(offset, 2**22))):
                if data.endswith(b"\r") and len(data) < offset:
                    data += stream.read(1)
                lines += data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n")
                offset -= len(data)
        return lines


class _Recoder(io.RawIOBase):
    def __init__(self, text: io.TextIOWrapper) -> None:
        self.text, self.pending = text, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self.pending or self.text.read(2**16).encode()
        size = min(len(data), len(buffer))
        buffer[:size], self.pending = data[:size], data[size:]
        return size


def _recoded(stream: BinaryIO, encoding: str) -> io.BufferedReader:
    return io.BufferedReader(_Recoder(io.TextIOWrapper(stream, encoding, newline="")))


def unreadable(label: str, error: Exception) -> DataError:
    if isinstance(error, OSError) and error.errno and error.filename:
        return DataError(f"{label} cannot be read: {error.strerror}.", key=PATH)
    return DataError(f"{label} is damaged or cut off.", "Save or copy it again.", PATH)


def text_file(path: Path, label: str, encoding: str | None) -> TextFile:
    start = TextFile(path, label).head(8)
    packer = next((name for magic, name in _PACKERS.items() if start.startswith(magic)), None)
    head = TextFile(path, label, packer).head(HEAD_BYTES)
    return TextFile(path, label, packer, _stated(encoding) if encoding else wide_encoding(head))


def _stated(encoding: str) -> str:
    try:
        "".encode(encoding)
        io.TextIOWrapper(io.BytesIO(), encoding)
    except (LookupError, ValueError):
        fix = "Use a name such as utf-8, utf-16, cp1252 or shift_jis."
        raise SpecError(f"{encoding!r} is not a text encoding.", fix, ENCODING) from None
    return encoding
