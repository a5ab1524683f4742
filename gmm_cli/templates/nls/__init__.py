"""The `nls` template: nonlinear least squares."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.nls.section import NlsSpec

TEMPLATE = Template(__name__, NlsSpec)
