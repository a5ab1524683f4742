"""The `data` section."""

from typing import Any, Literal

from pydantic import Field, model_validator

from gmm_cli.core.sections import Many, Option, Section, Text


class DataSpec(Section):
    """Where the rows come from, and which of them are used."""

    path: Text | None = Field(None, description="A file, glob or folder, relative to the spec.")
    derive: dict[Text, Text] = Field({}, description="New columns, in order: name → expression.")
    where: Text | None = Field(None, description="Keeps the rows where this is true.")
    entity: Text | None = Field(None, description="The column that identifies a panel's units.")
    time: Text | None = Field(None, description="Integers, dates or periods; lags go by it.")
    frequency: int | Text | None = Field(None, description="Overrules the inferred time step.")
    weights: Text | None = Field(None, description="Sampling weights.")
    date_order: Option[Literal["dmy", "mdy", "ymd"]] | None = Field(
        None, description="Settles dates such as 01/02/2024 in the time column."
    )
    na_values: Many[Text] = Field([], description="Further cell values that mean missing.")
    delimiter: str | None = Field(None, description="Overrules the detected delimiter.")
    decimal: Literal[".", ","] | None = Field(None, description="Overrules the decimal mark.")
    encoding: str | None = Field(None, description="Overrules the detected text encoding.")
    header: int | None = Field(None, ge=1, description="The line or row with the column names.")
    sheet: str | int | None = Field(None, description="A workbook's sheet, by name or number.")
    engine: Option[Literal["auto", "memory", "dask"]] = Field(
        "auto", description="Whether the rows are held in memory or in partitions."
    )
    partition_mb: float = Field(32, ge=0.001, le=4096, description="A partition's size, in MiB.")
    scheduler: str | None = Field(
        None, description="The address of a running Dask scheduler; needs --allow-scheduler."
    )

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value
