"""The `poisson` template: an exponential mean, with absorbed effects or with instruments."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.poisson.section import PoissonSpec

TEMPLATE = Template(__name__, PoissonSpec)
