"""The `output` section."""

from typing import Literal

from pydantic import Field

from gmm_cli.spec.base import Many, Option, Section

Format = Literal["json", "text", "latex", "markdown", "csv", "html", "docx", "report"]
Export = Literal["residuals", "s", "w", "probabilities"]


class OutputSpec(Section):
    """What is written, and how it looks."""

    dir: str | None = Field(None, description="Relative to the spec; default ./results.")
    formats: Many[Option[Format]] = ["json", "text"]
    exports: Many[Option[Export]] = Field([], description="Written as NAME.EXPORT.csv.")
    plots: Many[Option[Literal["pdf", "svg", "png"]]] = Field([], description="Plot files.")
    level: float = Field(0.95, gt=0, lt=1, description="Of confidence intervals and sets.")
    digits: int = Field(4, ge=1, le=15)
