"""Verdicts on new results against stored ones, with what changed in between."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from gmm_cli.core.errors import DataError
from gmm_cli.core.result import Result
from gmm_cli.workflows.check.differences import ABSENT, Tree, differences

DIFFERENCE_EXIT_CODE = 1


@dataclass(frozen=True)
class Verdict:
    spec: str
    model: str
    differences: tuple[str, ...] = ()
    changes: tuple[str, ...] = ()
    """Whether data, spec and versions are as they were."""
    errors: tuple[str, ...] = ()
    """Why the model could not be checked."""

    @property
    def headline(self) -> str:
        count = len(self.differences)
        return f"{count} difference{'s' * (count != 1)}" if count else "agrees"

    @property
    def lines(self) -> tuple[str, ...]:
        return (*self.errors, *self.differences, *self.changes)


class Stored:
    """The results of one file, each handed out once, to the model of its name."""

    def __init__(self, results: Sequence[Result], n_models: int) -> None:
        self.unclaimed = list(results)
        # A lone result is the lone model's, even if the spec has been renamed.
        self._any_name = len(results) == n_models == 1

    def claim(self, name: str) -> Result | None:
        for position, result in enumerate(self.unclaimed):
            if self._any_name or result["name"] == name:
                return self.unclaimed.pop(position)
        return None


def verdict_on(spec: str, stored: Result | None, now: Result, rtol: float) -> Verdict:
    if stored is None:
        return Verdict(spec, now["name"], ("The stored results have no model of this name.",))
    try:
        found = tuple(map(str, differences(stored, now, rtol)))
        return Verdict(spec, now["name"], found, tuple(_changes(stored, now)))
    except (AttributeError, IndexError, TypeError, KeyError) as error:
        raise DataError(
            f"{spec}: The stored result of '{now['name']}' is damaged.",
            "Restore it, or write it anew with --update.",
        ) from error


def _changes(stored: Tree, now: Tree) -> Iterator[str]:
    before, after = stored.get("provenance", {}), now["provenance"]
    if "data_sha256" in before:
        old, new = before["data_sha256"], after["data_sha256"]
        yield "Data: same." if old == new else f"Data: changed (SHA-256 {old[:8]} to {new[:8]})."
    for label, old, new in (
        ("Spec", stored.get("spec"), now["spec"]),
        ("Versions", before.get("versions"), after["versions"]),
    ):
        if old is not None:
            changed = "; ".join(_changed_keys(old, new, ""))
            yield f"{label}: changed ({changed})." if changed else f"{label}: same."
    old, new = ({warning["code"] for warning in r.get("warnings", [])} for r in (stored, now))
    if old != new:
        old, new = (", ".join(sorted(codes)) or "none" for codes in (old, new))
        yield f"Warnings: changed ({old} to {new})."


def _changed_keys(old: Any, new: Any, place: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        # Elsewhere, a key that only the new spec has is a default that a later release added.
        users_names = place.rpartition(".")[2] in ("derive", "derived", "tests", "fixed", "let")
        for key in {**old, **new} if users_names else old:
            inner = f"{place}.{key}".removeprefix(".")
            yield from _changed_keys(old.get(key, ABSENT), new.get(key, ABSENT), inner)
    elif old != new:
        yield f"{place}: {_as_yaml(old)} to {_as_yaml(new)}"


def _as_yaml(value: object) -> str:
    if value is ABSENT or isinstance(value, str):
        return str(value)
    return json.dumps(value, ensure_ascii=False)
