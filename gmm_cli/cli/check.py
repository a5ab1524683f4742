"""`gmm check`."""

import math
from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option

from gmm_cli.cli.options import Specs, with_settings
from gmm_cli.workflows.settings import Settings


@with_settings
def check(
    specs: Specs,
    settings: Settings,
    against: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="The stored result; default: SPECSTEM.expected.json beside the spec.",
            readable=False,
        ),
    ] = None,
    rtol: Annotated[float, Option(min=0, metavar="R", help="The relative tolerance.")] = 1e-6,
    update: Annotated[bool, Option("--update", help="Store the new result.")] = False,
    junit: Annotated[
        Path | None, Option(metavar="FILE", help="Write a JUnit XML report.", readable=False)
    ] = None,
) -> int:
    """Estimate again and compare with a stored result.

    \b
    Examples:
      gmm check wages.yaml --update
      gmm check specs/*.yaml --junit report.xml
      gmm check wages.yaml --against results/wages.json --rtol 1e-4
    """
    from gmm_cli.cli.checking import CheckRun

    if not math.isfinite(rtol):
        raise BadParameter("It must be a finite number.", param_hint="--rtol")
    if update and junit is not None:
        raise BadParameter("--update checks nothing to report on.", param_hint="--junit")
    run = CheckRun(settings, specs, against)
    return run.update() if update else run.check(rtol, junit)
