"""Data in pieces. Whatever is computed through this interface runs in memory and on Dask."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol, TypeVar

Part = TypeVar("Part", covariant=True)
Other = TypeVar("Other")


def add(left: Any, right: Any) -> Any:
    """Merge two sums, or two tuples of sums."""
    if isinstance(left, tuple):
        return tuple(add(a, b) for a, b in zip(left, right, strict=True))
    return left + right


class Parts(Protocol[Part]):
    """An ordered collection. The functions may be sent elsewhere: they must not capture one."""

    @property
    def in_memory(self) -> bool: ...

    @property
    def is_empty(self) -> bool: ...

    def flat_map(self, function: Callable[[Part], Iterable[Other]]) -> "Parts[Other]": ...

    def fold(
        self, step: Callable[[Part], Other], merge: Callable[[Other, Other], Other] = add
    ) -> Other:
        """Reduce each part and merge neighbours, always in the same order."""

    def gather(self, purpose: str) -> Sequence[Part]:
        """All parts at once. Partitioned data refuse, saying that `purpose` needs them."""


@dataclass(frozen=True)
class LocalParts(Parts[Part]):
    parts: Sequence[Part]

    @property
    def in_memory(self) -> bool:
        return True

    @property
    def is_empty(self) -> bool:
        return not self.parts

    def flat_map(self, function: Callable[[Part], Iterable[Other]]) -> Parts[Other]:
        return LocalParts([new for part in self.parts for new in function(part)])

    def fold(
        self, step: Callable[[Part], Other], merge: Callable[[Other, Other], Other] = add
    ) -> Other:
        return reduce(merge, map(step, self.parts))

    def gather(self, purpose: str) -> Sequence[Part]:
        return self.parts
