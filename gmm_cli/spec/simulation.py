"""The `simulation` section."""

from typing import Annotated

from pydantic import Field

from gmm_cli.spec.base import Many, Text
from gmm_cli.spec.process import ProcessSpec


class SimulationSpec(ProcessSpec):
    """The process that makes the data of `gmm simulate`."""

    sizes: Many[Annotated[int, Field(ge=2, le=10**8)]] = Field(
        min_length=1, max_length=50, description="Rows, or entities where there are 'periods'."
    )
    periods: int | None = Field(None, ge=2, le=100_000, description="Makes the data a panel.")
    draws: int = Field(1000, ge=2, le=10**7)
    constants: dict[Text, float] = Field({}, description="Numbers that expressions may name.")
    truth: dict[Text, Text] = Field({}, description="The true value of each estimate to judge.")
    levels: Many[Annotated[float, Field(gt=0, lt=1)]] = Field(
        [0.05], min_length=1, max_length=6, description="The nominal sizes of the tests."
    )
    diagnostics: bool = Field(False, description="Also runs the tests that come unasked.")
