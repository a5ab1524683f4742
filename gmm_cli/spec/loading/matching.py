"""Apply `match`: fill in a preset's keys where the spec leaves them open."""

from dataclasses import replace

from gmm_cli.core.errors import SpecError, listed
from gmm_cli.core.sections import as_option
from gmm_cli.spec.loading import shapes, wording
from gmm_cli.spec.loading.merging import as_mapping
from gmm_cli.spec.loading.tree import Document, Node
from gmm_cli.spec.loading.validation import validate
from gmm_cli.spec.presets import PRESETS, Imitation
from gmm_cli.spec.root import Spec

_KEY = ("match",)


def matched(document: Document) -> Document:
    """The document with the preset's keys in place of `match`, and a remark that lists them."""
    match = document.root.child("match")
    if match is None:
        return document
    document = replace(document, root=document.root.without(_KEY))
    if match.value is None:
        return document
    tool = as_option(match.plain())
    faults = []
    if not isinstance(tool, str) or tool not in PRESETS:
        faults.append(match.place.fault(_KEY, *wording.unknown_option(match.plain(), [*PRESETS])))
    try:
        spec = validate(document, Spec)
    except SpecError as error:
        faults += error.faults
    if faults:
        raise SpecError.of(faults)
    _check_fit(tool, spec, match)
    return _filled(document, spec, tool, PRESETS[tool].imitate(spec), match)


def _check_fit(tool: str, spec: Spec, match: Node) -> None:
    template, scheme = spec.model.template, spec.weighting.scheme
    fitting = [n for n, p in PRESETS.items() if template in p.templates and scheme in p.schemes]
    if tool not in fitting:
        lacks_template = template not in PRESETS[tool].templates
        lacking = f"template '{template}'" if lacks_template else f"scheme '{scheme}'"
        fix = f"Remove 'match', or use {' or '.join(fitting)}." if fitting else "Remove 'match'."
        raise match.place.error(_KEY, f"'{tool}' has no counterpart to the {lacking}.", fix)


def _filled(
    document: Document, spec: Spec, tool: str, imitation: Imitation, match: Node
) -> Document:
    root = document.root
    filled, kept = [], []
    for key, value in imitation.settings.items():
        name, option = key.split(".")
        section = getattr(spec, name)
        if option in section.model_fields_set and getattr(section, option) is not None:
            if getattr(section, option) != value:
                kept.append(key)
            continue
        old = root.child(name) or Node({}, match.place)
        entries = as_mapping(old, shapes.fields(Spec)[name]) or {}
        root = root.replaced(
            (name,), Node({**entries, option: Node(value, match.place)}, old.place)
        )
        filled.append(f"{key}: {str(value).lower()}")
    remark = f"match: {tool} follows {imitation.command}"
    remark += f" and sets {listed(filled)}." if filled else " and has nothing to set."
    if kept:
        remark += f" The spec's own {listed(kept)} {'stays' if len(kept) == 1 else 'stay'}."
    if imitation.differences:
        remark += f" Not matched: {'; '.join(imitation.differences)}."
    return Document(root, document.folder, (*document.remarks, remark))
