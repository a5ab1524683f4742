"""`gmm compare`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from gmm_cli.cli.options import expanded, with_settings
from gmm_cli.cli.table_output import Digits, Format, Output, chosen_format, deliver
from gmm_cli.workflows.failures import Failure
from gmm_cli.workflows.settings import Settings

if TYPE_CHECKING:
    from gmm_cli.cli.run import Run
    from gmm_cli.core.result import Result


@with_settings
def compare(
    sources: Annotated[
        list[Path],
        Argument(
            metavar="SPEC_OR_RESULT",
            help="YAML specs or JSON results.",
            readable=False,
            callback=expanded,
        ),
    ],
    settings: Settings,
    format: Format = None,
    output: Output = None,
    digits: Digits = None,
    stars: Annotated[bool | None, Option("--stars/--no-stars", help="Mark significance.")] = None,
    stages: Annotated[
        bool, Option("--stages", help="Add each IV model's first stages and reduced form.")
    ] = False,
) -> int:
    """Show several models in one table, a column each.

    \b
    Examples:
      gmm compare ols.yaml iv.yaml
      gmm compare results/ols.json results/iv.json --stars -o table1.tex
      gmm compare ols.yaml iv.yaml --stages
      gmm compare specs/*.yaml --format markdown
    """
    from gmm_cli.cli.run import Run
    from gmm_cli.report.render import render
    from gmm_cli.workflows.files.stored import holds_results

    chosen = chosen_format(format, output, settings)
    specs = [path for path in sources if not holds_results(path)]
    if not specs and (settings.data or settings.overrides):
        raise BadParameter("--data and --set change specs, and only results are given.")
    run = Run(settings, specs, other_inputs=sources)
    results = _results(run, sources)
    if not results:
        return run.finish()
    table = partial(render, results, digits=digits, stars=stars, stages=stages)
    asked = (name for result in results for name in result["spec"]["output"]["formats"])
    deliver(run, table, "comparison", chosen, output, asked)
    return run.finish("compared")


def _results(run: "Run", sources: list[Path]) -> "list[Result]":
    """In the order of the command line."""
    from gmm_cli.workflows.batch.tasks import estimate_model
    from gmm_cli.workflows.files.stored import read_results

    estimated = run.each(estimate_model, with_files=False)
    results = []
    for path in dict.fromkeys(sources):
        if path in run.specs:
            outcomes = [next(estimated)[1] for _ in run.specs[path]]
            results += [made.document for made in outcomes if not isinstance(made, Failure)]
        elif path not in run.unloaded:
            with run.guard(str(path)):
                for result in read_results(path, whole=True):
                    run.accept(result)
                    results.append(result)
    # This lets the workers go.
    next(estimated, None)
    return results
