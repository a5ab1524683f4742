"""`gmm estimate`."""

from gmm_cli.cli.options import Specs, with_settings
from gmm_cli.workflows.settings import Settings


@with_settings
def estimate(specs: Specs, settings: Settings) -> int:
    """Estimate, print the table, and write the results.

    \b
    Examples:
      gmm estimate wages.yaml
      gmm estimate wages.yaml --set weighting.scheme=cue --data 2024.csv
      gmm estimate specs/*.yaml --jobs 4 --out tables
      gmm estimate wages.yaml --json | jq .parameters.educ
    """
    from gmm_cli.cli.estimating import estimate_specs

    return estimate_specs(specs, settings)
