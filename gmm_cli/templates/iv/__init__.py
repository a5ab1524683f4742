"""The `iv` template: linear instrumental variables."""

from gmm_cli.assembly.linear.section import IvSpec
from gmm_cli.assembly.template import Template

TEMPLATE = Template(__name__, IvSpec)
