"""The `system` template: linear equations, estimated together."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.system.section import SystemSpec

TEMPLATE = Template(__name__, SystemSpec)
