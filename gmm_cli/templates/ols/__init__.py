"""The `ols` template: least squares."""

from gmm_cli.assembly.linear.section import OlsSpec
from gmm_cli.assembly.template import Template

TEMPLATE = Template(__name__, OlsSpec)
