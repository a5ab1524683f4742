"""The types of covariance, a module each. A module that is here is a type: no list names it."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from pkgutil import iter_modules

from gmm_cli.covariance.record import CovarianceType

_NAMES = tuple(module.name for module in iter_modules(__path__))


class _Records(Mapping[str, CovarianceType]):
    """Each is imported on use, so a module may hold its estimator beside its record."""

    def __getitem__(self, name: str) -> CovarianceType:
        if name not in _NAMES:
            raise KeyError(name)
        return import_module(f"{__name__}.{name}").COVARIANCE

    def __iter__(self) -> Iterator[str]:
        return iter(_NAMES)

    def __len__(self) -> int:
        return len(_NAMES)


COVARIANCES = _Records()
