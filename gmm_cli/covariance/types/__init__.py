"""The types of covariance, a module each. A module that is here is a type: no list names it."""

from importlib import import_module
from pkgutil import iter_modules

from gmm_cli.covariance.record import CovarianceType

COVARIANCES: dict[str, CovarianceType] = {
    module.name: import_module(f"{__name__}.{module.name}").COVARIANCE
    for module in iter_modules(__path__)
}
