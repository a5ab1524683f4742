"""The `logit` template: a binary outcome, by maximum likelihood."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.logit.section import LogitSpec

TEMPLATE = Template(__name__, LogitSpec)
