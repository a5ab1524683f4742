"""`gmm validate`."""

from gmm_cli.cli import console
from gmm_cli.cli.options import Specs, with_settings
from gmm_cli.workflows.failures import Failure
from gmm_cli.workflows.settings import Settings


@with_settings
def validate(specs: Specs, settings: Settings) -> int:
    """Check spec and data without estimating.

    Shows the sample, the parameters and the moments.

    \b
    Examples:
      gmm validate wages.yaml
      gmm validate specs/*.yaml --quiet --strict
    """
    from gmm_cli.cli.run import Run
    from gmm_cli.workflows.batch.tasks import validate_model

    run = Run(settings, specs)
    for _, made in run.each(validate_model, with_files=settings.out is not None):
        if run.prints_tables and not isinstance(made, Failure):
            from gmm_cli.report.render import render_description

            console.show(render_description(made.document, console.width(), console.has_color()))
    return run.finish("valid")
