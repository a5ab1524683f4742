"""Immutable records that are quick to define."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")


def _values(self: Any) -> tuple[Any, ...]:
    return tuple(getattr(self, name) for name in self.__dataclass_fields__ if name in vars(self))


def _equals(self: Any, other: Any) -> bool:
    return type(self) is type(other) and _values(self) == _values(other)


def _shown(self: Any) -> str:
    shown = (f"{each.name}={getattr(self, each.name)!r}" for each in fields(self) if each.repr)
    return f"{type(self).__name__}({', '.join(shown)})"


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(cls: type[T]) -> type[T]:
    """A frozen dataclass, except that mypy alone keeps it frozen.

    `dataclass` compiles six methods for each class, which took a tenth of a small run.
    """
    cls.__doc__ = cls.__doc__ or cls.__name__  # or dataclass would work one out
    shared = {"__eq__": _equals, "__hash__": lambda self: hash(_values(self)), "__repr__": _shown}
    for name, method in shared.items():
        if name not in vars(cls):
            setattr(cls, name, method)
    return dataclass(cls, eq=False, repr=False, match_args=False)
