"""`gmm simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from gmm_cli.cli import console
from gmm_cli.cli.options import with_settings
from gmm_cli.workflows.settings import Settings


@with_settings
def simulate(
    spec: Annotated[
        Path, Argument(metavar="SPEC", help="A spec with a simulation section.", readable=False)
    ],
    settings: Settings,
) -> int:
    """Judge estimators and tests on simulated data.

    Reports bias, RMSE, coverage and rejection rates, with their Monte Carlo errors.

    \b
    Examples:
      gmm simulate weak_instruments.yaml
      gmm simulate weak_instruments.yaml --set simulation.draws=200 --jobs 4
    """
    from gmm_cli.cli.run import Run
    from gmm_cli.core.errors import EstimationError
    from gmm_cli.report.render import render_simulation
    from gmm_cli.workflows.files.outputs import simulation_files
    from gmm_cli.workflows.simulation import run_simulation

    run = Run(settings, [spec])
    if not run.models:
        return run.exit_code
    first = run.models[0]
    name = first.group if len({model.group for model in run.models}) == 1 else spec.stem
    with run.guard(name):
        result = run_simulation(name, run.models, settings)
        if settings.out is not None or not settings.json:
            run.save(first, name, simulation_files(result, first.spec.output))
        if run.prints_tables:
            console.show(render_simulation(result, console.width(), console.has_color()))
        run.accept(result)
        if empty := [cell["model"] for cell in result["cells"] if cell["failed"] == cell["draws"]]:
            raise EstimationError(f"{spec}: {empty[0]} failed in every draw.")
    return run.finish(None)
