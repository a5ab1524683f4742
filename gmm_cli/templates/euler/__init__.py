"""The `euler` template: asset-pricing Euler equations."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.euler.section import EulerSpec

TEMPLATE = Template(__name__, EulerSpec, own_weights=("hansen_jagannathan",), focus=("gamma",))
