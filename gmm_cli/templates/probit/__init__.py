"""The `probit` template: a binary outcome, by maximum likelihood."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.probit.section import ProbitSpec

TEMPLATE = Template(__name__, ProbitSpec)
