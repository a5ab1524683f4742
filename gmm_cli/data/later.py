"""A value that is worked out on first use, and whose DataError waits until then."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Generic, TypeVar

from gmm_cli.core.errors import DataError

T = TypeVar("T")
Other = TypeVar("Other")


class Later(Generic[T]):
    def __init__(self, make: Callable[[], T]) -> None:
        self._make: Callable[[], T] | None = make
        self._outcome: T | DataError

    def __call__(self) -> T:
        if self._make is not None:
            try:
                self._outcome = self._make()
            except DataError as error:
                self._outcome = type(error).of(error.faults)  # its traceback holds the rows
            self._make = None
        if isinstance(self._outcome, DataError):
            raise type(self._outcome).of(self._outcome.faults)
        return self._outcome

    @property
    def is_done(self) -> bool:
        return self._make is None

    def now(self) -> "Later[T]":
        """Worked out, so that it lets go of what it is made from."""
        with suppress(DataError):
            self()
        return self

    def then(self, function: Callable[[T], Other]) -> "Later[Other]":
        return Later.of_all([self], lambda values: function(values[0]))

    @staticmethod
    def of_all(
        parts: Sequence["Later[Any]"], function: Callable[[list[Any]], Other]
    ) -> "Later[Other]":
        """Worked out at once if all its parts are."""
        later = Later(lambda: function([part() for part in parts]))
        return later.now() if all(part.is_done for part in parts) else later
