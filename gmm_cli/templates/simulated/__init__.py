"""The `simulated` template: simulated moments and indirect inference."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.simulated.section import SimulatedSpec

TEMPLATE = Template(__name__, SimulatedSpec)
