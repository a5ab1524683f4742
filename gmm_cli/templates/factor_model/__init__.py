"""The `factor_model` template: linear factor models of expected returns."""

from gmm_cli.assembly.template import Template
from gmm_cli.templates.factor_model.section import FactorModelSpec

TEMPLATE = Template(__name__, FactorModelSpec)
