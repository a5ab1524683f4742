"""The options that every command with a spec shares, as typer reads them."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gmm_cli.cli.flags import FLAGS, Flag, settings_of

Specs = Annotated[list[Path], Argument(metavar="SPEC", help="YAML specs.", readable=False)]
_TYPES = {"switch": bool, "path": Path | None, "count": int | None, "texts": list[str] | None}


def _parameter(name: str, flag: Flag) -> inspect.Parameter:
    least = 1 if flag.kind == "count" else None
    option = Option(
        *flag.spellings, help=flag.help, metavar=flag.metavar, min=least, readable=False
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if flag.kind == "switch" else None,
        annotation=Annotated[_TYPES[flag.kind], option],
    )


def with_settings(command: Callable[..., int]) -> Callable[..., int]:
    """Show the shared options in place of the command's parameter `settings`."""
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "settings"]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in own]
    parameters += [_parameter(name, flag) for name, flag in FLAGS.items()]

    @functools.wraps(command)
    def run(**values: Any) -> int:
        settings = settings_of({name: values.pop(name) for name in FLAGS})
        return command(settings=settings, **values)

    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run
