"""The templates, a folder each. A folder that is here is a template: no list names it."""

from importlib import import_module
from pkgutil import iter_modules
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gmm_cli.assembly.template import Template

TEMPLATE_NAMES = tuple(module.name for module in iter_modules(__path__))


def template_named(name: str) -> "Template":
    return import_module(f"{__name__}.{name}").TEMPLATE
