"""Files that appear whole or not at all."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from gmm_cli.core.errors import DataError


def encoded(content: str | bytes) -> bytes:
    return content.encode(errors="backslashreplace") if isinstance(content, str) else content


def write_together(files: Mapping[Path, str | bytes]) -> None:
    """Write every file under a hidden name, and only then move each into place."""
    drafts: dict[Path, Path] = {}
    target = Path()
    try:
        for target, content in files.items():
            if target.exists() and not target.is_file():
                raise DataError(f"{target} cannot be written: it is not a regular file.")
            if sys.platform == "win32" and target.exists():
                # Excel and Word lock their files. That must show before any other is replaced.
                target.open("r+b").close()
            target.parent.mkdir(parents=True, exist_ok=True)
            drafts[target] = target.with_name(f".gmm-{os.urandom(8).hex()}.tmp")
            content = encoded(content)
            if not _write_then_name(drafts[target], content):
                drafts[target].write_bytes(content)
        with _locked(target.parent):
            for target in files:
                drafts[target].replace(target)
                del drafts[target]
    except OSError as error:
        cause = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
        fix = "Make room, or choose another place."
        if isinstance(error, PermissionError) and os.path.lexists(target):
            fix = "If it is open in a program such as Excel or Word, close it and run again."
        raise DataError(f"{target} cannot be written: {cause}.", fix) from error
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def _write_then_name(path: Path, content: bytes) -> bool:
    """Fill a file that has no name yet, so that even SIGKILL leaves no part of one."""
    if sys.platform != "linux":
        return False
    try:
        with os.fdopen(os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb") as file:
            file.write(content)
            file.flush()
            # A descriptor argument makes Python call linkat, which follows the /proc link.
            os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())
    except OSError:
        return False
    return True


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep two runs from mixing their files of one model, where the system has locks."""
    descriptor = None
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
    try:
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)
