"""A progress line on standard error. It needs no thread, so a process may fork beside it."""

import os
import sys
import time
from contextlib import suppress
from typing import ClassVar

QUIET_START_S = 0.5
REDRAW_S = 0.1
FIRST_LOG_LINE_S, LOG_LINE_S = 2.0, 10.0
NEARLY_DONE_S = 1.0
"""A log gets no line for work that is about to end, unless it has long had none."""
BAR_WIDTH = 24


class Progress:
    """A bar on a terminal, and an occasional line in a log. Short work shows nothing."""

    by_default: ClassVar[bool] = False
    """For work that is not told whether to show. Only a command that is not quiet sets it."""
    _drawn: ClassVar[int] = 0
    _logged: ClassVar[float] = time.monotonic() + FIRST_LOG_LINE_S - LOG_LINE_S
    """Shared, so that many short pieces of long work show too."""

    def __init__(self, label: str, total: int | None, shown: bool | None = None) -> None:
        """Work of unknown length has no `total`."""
        shown = self.by_default if shown is None else shown
        self._label, self._total, self._shown = label, total, shown
        self._done = 0
        self._live = shown and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._started = time.monotonic()
        self._due = self._started + QUIET_START_S if self._live else self._logged + LOG_LINE_S

    def reach(self, done: int) -> None:
        self.advance(done - self._done)

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        now = time.monotonic()
        if (
            not self._shown
            or now < self._due
            or (self._total is not None and self._done >= self._total)
        ):
            return
        count = f"{self._done}/{self._total}"
        if self._total is None:
            count = f"{self._done} so far, {now - self._started:.0f} s"
        elif self._done:
            left = (now - self._started) * (self._total - self._done) / self._done
            count += f", about {left:.0f} s left"
            if left < NEARLY_DONE_S and not self._live and now < self._due + LOG_LINE_S:
                return
        self._due = now + (REDRAW_S if self._live else LOG_LINE_S)
        if self._live:
            self._draw(count)
        else:
            Progress._logged = now
            _write(f"{self._label}: {count}\n")

    def _draw(self, count: str) -> None:
        from shutil import get_terminal_size

        line = f"{self._label}: {count}"
        if self._total:
            filled = BAR_WIDTH * self._done // self._total
            line = f"{self._label} [{'#' * filled:-<{BAR_WIDTH}}] {count}"
        room = get_terminal_size().columns - 1
        line = line if len(line) <= room else count[:room]
        _write(f"\r{line:<{Progress._drawn}}")
        Progress._drawn = max(len(line), Progress._drawn)

    @classmethod
    def erase(cls) -> None:
        """Clear the bar, at the end of the work or before something else is printed."""
        if cls._drawn:
            _write(f"\r{' ' * cls._drawn}\r")
            cls._drawn = 0


def _write(text: str) -> None:
    with suppress(OSError):
        sys.stderr.write(text)
        sys.stderr.flush()
