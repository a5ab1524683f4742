"""The `arellano_bond` template: difference and system GMM, and their relatives."""

from gmm_cli.templates.arellano_bond.assembly import build

__all__ = ["build"]
