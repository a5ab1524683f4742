"""The `mle` template: maximum likelihood."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.mle.section import MleSpec

TEMPLATE = Template(__name__, MleSpec)
