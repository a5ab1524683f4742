"""The Generalized Method of Moments from a YAML spec.

The names in `__all__` are the public interface; every module below is private.
"""

from typing import TYPE_CHECKING

from gmm_cli.version import __version__

if TYPE_CHECKING:
    from gmm_cli.core.errors import DataError, EstimationError, GmmError, SpecError
    from gmm_cli.workflows.notebook import Estimated, GmmWarning, estimate

__all__ = [
    "DataError",
    "Estimated",
    "EstimationError",
    "GmmError",
    "GmmWarning",
    "SpecError",
    "__version__",
    "estimate",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'gmm_cli' has no attribute '{name}'")
    from importlib import import_module

    home = "core.errors" if name.endswith("Error") else "workflows.notebook"
    return getattr(import_module(f"gmm_cli.{home}"), name)


def __dir__() -> list[str]:
    return list(__all__)
