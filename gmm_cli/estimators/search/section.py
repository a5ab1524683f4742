"""The `optimizer` section."""

from pydantic import Field

from gmm_cli.core.sections import Section


class OptimizerSpec(Section):
    """The search for a nonlinear model's minimum."""

    starts: int = Field(8, ge=1, le=1000, description="Start values tried, the user's included.")
    seed: int = Field(0, ge=0, description="Seeds the other start values.")
    max_iterations: int = Field(300, ge=1, le=100_000, description="Newton steps per start.")
