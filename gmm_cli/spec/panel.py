"""The `model` section of the `arellano_bond` template."""

from typing import Literal

from gmm_cli.spec.base import Terms, Text
from gmm_cli.spec.model import ModelSection


class PanelSpec(ModelSection):
    """Dynamic panel GMM."""

    template: Literal["arellano_bond"]
    dependent: Text
    regressors: Terms = []
