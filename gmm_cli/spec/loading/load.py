"""Load specs: read, extend, expand `models` and `sweep`, override, match and validate."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gmm_cli.core.errors import Key, SpecError
from gmm_cli.spec.loading.files import Reader
from gmm_cli.spec.loading.limits import MAX_FAULTS
from gmm_cli.spec.loading.numbers import with_arithmetic
from gmm_cli.spec.loading.overrides import Assignment, assigned, parse_overrides
from gmm_cli.spec.loading.paths import rebased
from gmm_cli.spec.loading.tree import Document, Node, Place, node_of, raise_faults
from gmm_cli.spec.loading.validation import validate
from gmm_cli.spec.loading.variables import with_variables
from gmm_cli.spec.loading.variants import Choice, Model, models_of
from gmm_cli.spec.root import Spec


@dataclass(frozen=True)
class LoadedSpec:
    """One model, ready to estimate."""

    spec: Spec
    path: Path
    folder: Path
    """What the spec's paths are relative to."""
    document: Document = field(repr=False)
    sweep: dict[str, Any]
    """Each swept key's value in this model, or the value's label if it has one."""
    group: str
    """The name without the sweep's suffix."""
    remarks: list[str]
    typed: Node = field(repr=False)
    """Before `vars`, `match` and the defaults are filled in."""

    def with_changes(self, changes: Mapping[str, Any]) -> Spec:
        """The spec that `--set` would give for these dotted keys."""
        place = Place("--set", self.folder)
        given = [Assignment(tuple(k.split(".")), node_of(v, place)) for k, v in changes.items()]
        return _finished(assigned(self.typed, given, Spec), self.path, ())[1]

    def locate(self, key: Key) -> str:
        """Where `key`, or else its closest ancestor, was typed: 'wages.yaml:12' or '--set'."""
        return self.document.locate(key)


def load_specs(
    path: Path, overrides: Sequence[str] = (), data: Path | None = None
) -> list[LoadedSpec]:
    """The models of a spec file. Paths in `overrides` and `data` start at the working folder."""
    reader = Reader(Spec)
    return _load(reader.read(path), path, reader, overrides, data)


def load_mapping(
    mapping: Mapping[str, Any],
    folder: Path,
    overrides: Sequence[str] = (),
    data: Path | None = None,
    functions: dict[str, Callable[..., Any]] | None = None,
) -> list[LoadedSpec]:
    """The models of a spec given as Python values, with paths relative to `folder`.

    A callable under `python` becomes a text, under which it is put into `functions`.
    """
    root = node_of(mapping, Place("spec", folder))
    for key, node in list(root.leaves()):
        if functions is not None and key[-1] == "python" and callable(node.value):
            name = getattr(node.value, "__name__", type(node.value).__name__).strip("<>")
            text = f"<{name}>" if f"<{name}>" not in functions else f"<{name} {len(functions)}>"
            functions[text] = node.value
            root = root.replaced(key, Node(text, node.place))
    return _load(root, folder / "model", Reader(Spec), overrides, data)


def _load(
    root: Node, path: Path, reader: Reader, overrides: Sequence[str], data: Path | None
) -> list[LoadedSpec]:
    given = parse_overrides(overrides, reader.faults)
    if data is not None:
        given.append(Assignment(("data", "path"), Node(str(data), Place("--data", Path()))))
    on_file = [a for a in given if a.key[0] == "extends"]
    on_layout = [_sweep_key_joined(a) for a in given if a.key[0] in ("models", "sweep")]
    on_models = [a for a in given if a.key[0] not in ("extends", "models", "sweep")]
    try:
        root = reader.extended(assigned(root, on_file, Spec), (os.path.realpath(path),))
        models = models_of(assigned(root, on_layout, Spec), Spec, on_models)
    except SpecError as error:
        raise SpecError.of(reader.faults + error.faults) from None
    loaded = []
    faults = dict.fromkeys(reader.faults)
    for model, point in ((entry, point) for entry in models for point in entry.points()):
        try:
            loaded.append(_variant(model, point, on_models, path, reader.remarks))
        except SpecError as error:
            faults.update(dict.fromkeys(error.faults))
            if len(faults) > MAX_FAULTS:
                break
    raise_faults(faults)
    return loaded


def _sweep_key_joined(assignment: Assignment) -> Assignment:
    """In `--set sweep.covariance.lags=[1,2]`, all that follows `sweep` is one key."""
    first, *rest = assignment.key
    if first == "sweep" and rest:
        return Assignment((first, ".".join(rest)), assignment.node)
    return assignment


def _variant(
    model: Model, point: Sequence[Choice], given: list[Assignment], path: Path, remarks: list[str]
) -> LoadedSpec:
    # A section is set before the keys in it, whichever the file lists first.
    swept = sorted((choice.assignment for choice in point), key=lambda a: len(a.key))
    root = assigned(assigned(model.root, swept, Spec), given, Spec)
    document, spec = _finished(root, path, (*remarks, *model.remarks))
    group = spec.name
    if point:
        suffix = ",".join(choice.suffix for choice in point)
        spec = spec.model_copy(update={"name": f"{group}-{suffix}"})
    sweep = {choice.key: choice.shown for choice in point}
    return LoadedSpec(spec, path, path.parent, document, sweep, group, list(document.remarks), root)


def _finished(root: Node, path: Path, remarks: tuple[str, ...]) -> tuple[Document, Spec]:
    root = with_arithmetic(with_variables(root), Spec)
    name = root.child("name")
    if name is None or name.value is None:
        root = root.replaced(("name",), Node(path.stem, root.place))
    document = Document(rebased(root, path.parent), path.parent, remarks)
    if root.child("match"):
        from gmm_cli.spec.loading.matching import matched

        document = matched(document)
    return document, validate(document, Spec).with_defaults()
