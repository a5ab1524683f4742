"""The `model` section of the `probit` template."""

from typing import Literal

from gmm_cli.assembly.index.section import BinarySection


class ProbitSpec(BinarySection):
    """The probability of a one is the normal distribution function of a linear index."""

    template: Literal["probit"]
