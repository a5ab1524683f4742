"""The Generalized Method of Moments from a YAML spec.

The names in `__all__` are the public interface; every module below is private.
"""

from typing import TYPE_CHECKING

from gmm_cli.version import __version__

if TYPE_CHECKING:
    from gmm_cli.core.errors import DataError, EstimationError, GmmError, SpecError
    from gmm_cli.workflows.notebook.estimating import GmmWarning, estimate, estimate_all
    from gmm_cli.workflows.notebook.results import Comparison, Estimated, Estimates, compare

__all__ = [
    "Comparison",
    "DataError",
    "Estimated",
    "Estimates",
    "EstimationError",
    "GmmError",
    "GmmWarning",
    "SpecError",
    "__version__",
    "compare",
    "estimate",
    "estimate_all",
]
_HOMES = ("core.errors", "workflows.notebook.results", "workflows.notebook.estimating")


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'gmm_cli' has no attribute '{name}'")
    from importlib import import_module

    homes = (import_module(f"gmm_cli.{home}") for home in _HOMES)
    return next(getattr(home, name) for home in homes if hasattr(home, name))


def __dir__() -> list[str]:
    return list(__all__)
