"""`gmm compare`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, BadParameter, Option

from gmm_cli.cli import console
from gmm_cli.cli.options import expanded, with_settings
from gmm_cli.workflows.failures import Failure
from gmm_cli.workflows.settings import Settings

if TYPE_CHECKING:
    from gmm_cli.cli.run import Run
    from gmm_cli.core.result import Result

Format = Literal["text", "markdown", "csv", "latex", "html", "docx", "report"]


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
    format: Annotated[
        Format | None,
        Option("--format", "-f", case_sensitive=False, help="Default: by suffix, or text."),
    ] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Write the table here.", readable=False),
    ] = None,
    digits: Annotated[
        int | None, Option(min=1, max=15, metavar="N", help="Replaces output.digits.")
    ] = None,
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
    from gmm_cli.report.render import EXTENSIONS, render
    from gmm_cli.workflows.files.outputs import format_of, table_formats
    from gmm_cli.workflows.files.stored import holds_results

    chosen = format or (format_of(output) if output else "text")
    if chosen == "docx" and output is None and settings.out is None:
        raise BadParameter("A Word table needs a file: add --output FILE.", param_hint="--format")
    specs = [path for path in sources if not holds_results(path)]
    if not specs and (settings.data or settings.overrides):
        raise BadParameter("--data and --set change specs, and only results are given.")
    run = Run(settings, specs, other_inputs=sources)
    results = _results(run, sources)
    if not results:
        return run.finish()
    table = partial(render, results, digits=digits, stars=stars, stages=stages)
    if output is not None:
        run.write(output, table(chosen))
    if settings.out is not None:
        asked = [name for result in results for name in result["spec"]["output"]["formats"]]
        files = {EXTENSIONS[name]: table(name) for name in table_formats([chosen, *asked])}
        run.save(None, "comparison", files)
    if run.prints_tables:
        shown = "text" if output or chosen == "docx" else chosen
        width, color = console.width(), console.has_color()
        console.show(table(shown, width=width, color=color))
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
