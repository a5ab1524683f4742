"""The options that every command with a spec shares."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from gmm_cli.workflows.settings import Settings


class Flag(NamedTuple):
    spellings: Sequence[str]
    help: str
    kind: Literal["switch", "path", "count", "texts"] = "switch"
    metavar: str | None = None


FLAGS = {
    "data": Flag(["--data"], "Replaces data.path.", "path", "FILE"),
    "overrides": Flag(
        ["--set"], "Sets a key to a YAML value. Repeatable.", "texts", "KEY.PATH=VALUE"
    ),
    "out": Flag(["--out"], "The folder for output files.", "path", "DIR"),
    "jobs": Flag(["--jobs", "-j"], "Most processes; default: one a core.", "count", "N"),
    "quiet": Flag(["--quiet", "-q"], "Print only warnings and errors."),
    "strict": Flag(["--strict"], "Exit with 4 on a warning."),
    "json": Flag(["--json"], "Print a line of JSON per model; no files unless --out."),
    "allow_python": Flag(["--allow-python"], "Let model.python run its code."),
    "allow_scheduler": Flag(["--allow-scheduler"], "Connect to data.scheduler."),
}


def settings_of(values: Mapping[str, Any]) -> Settings:
    return Settings(**{**values, "overrides": tuple(values.get("overrides") or ())})


def read_plainly(arguments: Sequence[str]) -> tuple[list[Path], Settings] | None:
    """Specs and options, without loading typer. None for any line that may need its messages."""
    names = {spelling: name for name, flag in FLAGS.items() for spelling in flag.spellings}
    specs, words = [], iter(arguments)
    values: dict[str, Any] = {"overrides": []}
    for word in words:
        if word and word[0] != "-":
            specs.append(Path(word))
            continue
        if word not in names:
            return None
        kind = FLAGS[names[word]].kind
        value = "" if kind == "switch" else next(words, "")
        if kind == "switch":
            values[names[word]] = True
        elif kind == "texts" and value:
            values[names[word]].append(value)
        elif kind == "path" and value:
            values[names[word]] = Path(value)
        elif value.isascii() and value.isdecimal() and len(value) < 9 and int(value):
            values[names[word]] = int(value)
        else:
            return None
    return (specs, settings_of(values)) if specs else None
