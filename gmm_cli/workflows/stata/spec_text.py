"""The translated models as one commented spec, with what they share written once."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from textwrap import wrap
from typing import Any

from gmm_cli.assembly.starter.draft import scalar
from gmm_cli.spec.loading.paths import relative_path
from gmm_cli.workflows.stata.data.sections import Sections
from gmm_cli.workflows.stata.translator import Model, Translation

_WIDTH = 100
_ORDER = ("data", "model", "weighting", "covariance", "match", "as_printed", "tests", "output")
_SPLIT = ("data", "model")
"""Sections whose keys can be shared one by one."""


def spec_text(found: Translation, source: str, folder: Path) -> str:
    """`source` names where the commands came from, and the spec will be in `folder`."""
    models = [model._replace(sections=_with_path(model.sections, folder)) for model in found.models]
    blocks = [_comment(f"Imported from {source} by 'gmm import'.")]
    blocks[0] += [line for remark in found.remarks for line in _comment(remark)]
    if len(models) == 1:
        blocks[0] += _origin(models[0])
        shared = models[0].sections
    else:
        models = _with_one_derive(models)
        shared = _shared([model.sections for model in models])
    sections = {key: shared[key] for key in _ORDER if key in shared}
    blocks += [[*_lines({key: sections.pop(key)})] for key in _SPLIT if key in sections]
    blocks.append([*_lines(sections)])
    for index, model in enumerate(models if models[1:] else []):
        own = {model.name: _without(model.sections, shared)}
        blocks.append(["models:"] * (index == 0) + _origin(model, "  ") + [*_lines(own, "  ")])
    if found.skipped:
        blocks.append(_comment(skipped_list(found)))
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def skipped_list(found: Translation) -> str:
    lines: dict[str, list[str]] = {}
    for line, command in found.skipped.items():
        lines.setdefault(command, []).append(str(line))
    items = (f"{name} (line{'s' * (len(at) > 1)} {', '.join(at)})" for name, at in lines.items())
    return f"Skipped, since they change no estimate: {'; '.join(items)}."


def _with_path(sections: Sections, folder: Path) -> Sections:
    path = relative_path(str(sections["data"]["path"].absolute()), folder, folder)
    return {**sections, "data": {**sections["data"], "path": path}}


def _origin(model: Model, indent: str = "") -> list[str]:
    return _comment(f"Line {model.step.statement.line}: {model.step.text}", indent)


def _comment(text: str, indent: str = "") -> list[str]:
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return wrap(
        text,
        _WIDTH,
        initial_indent=f"{indent}# ",
        subsequent_indent=f"{indent}#   ",
        break_on_hyphens=False,
    )


def _with_one_derive(models: list[Model]) -> list[Model]:
    """A derived column that a model does not use costs it nothing, so all can stand together."""
    union: dict[str, str] = {}
    for model in models:
        for name, text in model.sections["data"].get("derive", {}).items():
            if union.setdefault(name, text) != text or any(name in m.columns for m in models):
                return models
    if not union or len({model.sections["data"]["path"] for model in models}) > 1:
        return models
    return [
        m._replace(sections={**m.sections, "data": {**m.sections["data"], "derive": union}})
        for m in models
    ]


def _common(mappings: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Compared as text, since the order of `derive` and `parameters` matters."""
    first = mappings[0].items()
    return {k: v for k, v in first if all(k in m and repr(m[k]) == repr(v) for m in mappings)}


def _shared(models: Sequence[Sections]) -> Sections:
    shared = _common(models) | {key: _common([m[key] for m in models]) for key in _SPLIT}
    return {key: value for key, value in shared.items() if value}


def _without(sections: Sections, shared: Sections) -> Sections:
    own = {
        key: sections[key]
        for key in _ORDER
        if key in sections and (key in _SPLIT or key not in shared)
    }
    own |= {
        key: {k: v for k, v in own[key].items() if k not in shared.get(key, {})} for key in _SPLIT
    }
    return {key: value for key, value in own.items() if value}


def _flow(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{scalar(key)}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    if isinstance(value, str):
        return value if value == "2sls" else scalar(value)
    return str(value).lower()


def _lines(mapping: dict[str, Any], indent: str = "") -> Iterator[str]:
    for key, value in mapping.items():
        start, flow = f"{indent}{scalar(key)}:", _flow(value)
        items = (
            value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
        )
        is_nested = any(isinstance(item, dict) for item in items) or key in (
            *_SPLIT,
            "derive",
            "let",
        )
        if not items or not (is_nested or len(start) + len(flow) >= _WIDTH):
            yield f"{start} {flow}"
            continue
        yield start
        if isinstance(value, dict):
            yield from _lines(value, f"{indent}  ")
        else:
            for item in value:
                yield from _item(item, f"{indent}  ")


def _item(item: Any, indent: str) -> list[str]:
    line = f"{indent}- {_flow(item)}"
    if len(line) <= _WIDTH or not isinstance(item, dict):
        return [line]
    first, *others = _lines(item, f"{indent}  ")
    return [f"{indent}- {first.lstrip()}", *others]
