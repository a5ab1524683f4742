"""The `model` section of the `logit` template."""

from typing import Literal

from gmm_cli.assembly.index.section import BinarySection


class LogitSpec(BinarySection):
    """The probability of a one is the logistic function of a linear index."""

    template: Literal["logit"]
