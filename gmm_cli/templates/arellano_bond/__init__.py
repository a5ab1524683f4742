"""The `arellano_bond` template: difference and system GMM, and their relatives."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.arellano_bond.section import PanelSpec

TEMPLATE = Template(__name__, PanelSpec, two_step_form="windmeijer", units="entities")
