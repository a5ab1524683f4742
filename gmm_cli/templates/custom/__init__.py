"""The `custom` template: moment conditions of your own."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.custom.section import CustomSpec

TEMPLATE = Template(__name__, CustomSpec)
