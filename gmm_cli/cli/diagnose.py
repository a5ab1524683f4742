"""`gmm diagnose`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from gmm_cli.cli import console
from gmm_cli.cli.options import with_settings
from gmm_cli.workflows.settings import Settings


@with_settings
def diagnose(
    spec: Annotated[Path, Argument(metavar="SPEC", help="A YAML spec.", readable=False)],
    settings: Settings,
    draws: Annotated[
        int,
        Option(
            min=30, max=1_000_000, metavar="N", help="The samples; the alternatives get a third."
        ),
    ] = 1000,
    seed: Annotated[int, Option(min=0, metavar="N", help="Fixes the draws.")] = 0,
) -> int:
    """Find out whether a spec's intervals cover on data like its own.

    Draws samples in which the model holds, and compares the spec with its alternatives.

    \b
    Examples:
      gmm diagnose wages.yaml
      gmm diagnose wages.yaml --draws 3000 --json
    """
    from gmm_cli.cli.run import Run
    from gmm_cli.report.diagnosis import render_diagnosis
    from gmm_cli.workflows.diagnosis import run_diagnosis

    if settings.out is not None:
        raise BadParameter("gmm diagnose writes no files; redirect --json.", param_hint="--out")
    run = Run(settings, [spec])
    for model in run.models:
        with run.guard(model.spec.name):
            diagnosis = run_diagnosis(model, settings, draws, seed)
            run.accept(diagnosis)
            if run.prints_tables:
                console.show(render_diagnosis(diagnosis, console.width(), console.has_color()))
    return run.finish("diagnosed")
