"""The `minimum_distance` template: a model fitted to given moments."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.minimum_distance.section import MinimumDistanceSpec

TEMPLATE = Template(__name__, MinimumDistanceSpec, data_key="targets")
