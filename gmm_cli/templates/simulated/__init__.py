"""The `simulated` template: simulated moments and indirect inference."""

from gmm_cli.templates.simulated.assembly import build

__all__ = ["build"]
