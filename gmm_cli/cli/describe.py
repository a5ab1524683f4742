"""`gmm describe`."""

from functools import partial

from gmm_cli.cli.options import Specs, with_settings
from gmm_cli.cli.table_output import Digits, Format, Output, chosen_format, deliver
from gmm_cli.workflows.failures import Failure
from gmm_cli.workflows.settings import Settings


@with_settings
def describe(
    specs: Specs,
    settings: Settings,
    format: Format = None,
    output: Output = None,
    digits: Digits = None,
) -> int:
    """Summarise the model's variables on its sample.

    \b
    Examples:
      gmm describe wages.yaml
      gmm describe wages.yaml --digits 2 -o table1.tex
    """
    from gmm_cli.cli.run import Run
    from gmm_cli.report.render import render_summary
    from gmm_cli.workflows.batch.summaries import summarise_model

    chosen = chosen_format(format, output, settings)
    run = Run(settings, specs)
    outcomes = run.each(summarise_model, with_files=False)
    summaries = [made.document for _, made in outcomes if not isinstance(made, Failure)]
    if summaries:
        asked = (name for summary in summaries for name in summary["spec"]["output"]["formats"])
        table = partial(render_summary, summaries, digits=digits)
        deliver(run, table, "summary", chosen, output, asked)
    return run.finish("described")
