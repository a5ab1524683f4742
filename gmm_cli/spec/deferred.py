"""Sections that are imported and compiled only when a spec has them.

Doing so for all of them takes longer than a small estimation.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from typing import Any

from pydantic import ValidationError
from pydantic_core import CoreSchema, core_schema


def load(reference: str) -> Any:
    module, _, name = reference.partition(":")
    return getattr(import_module(f"gmm_cli.spec.{module}"), name)


class Deferred:
    """Marks a field whose type is `module:name`.

    `narrow` may name the one member of that type which a value is meant for.
    """

    def __init__(self, reference: str, narrow: Callable[[Any], str | None] | None = None) -> None:
        self._reference, self._narrow = reference, narrow

    @cached_property
    def annotation(self) -> Any:
        return load(self._reference)

    @cached_property
    def _adapter(self) -> Any:
        from pydantic import TypeAdapter

        return TypeAdapter(self.annotation)

    def _validate(self, value: Any) -> Any:
        if self._narrow and (member := self._narrow(value)):
            with suppress(ValidationError):  # faults are told by the whole type
                return load(member).model_validate(value)
        return self._adapter.validate_python(value)

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> CoreSchema:
        return core_schema.no_info_plain_validator_function(
            self._validate, serialization=core_schema.simple_ser_schema("any")
        )
