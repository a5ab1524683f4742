"""The `model` section of the `system` template."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from gmm_cli.assembly.linear.section import IvEquation, Regressors
from gmm_cli.assembly.section import Conditional
from gmm_cli.core.sections import Terms, Text, as_list


def _as_groups(value: Any) -> Any:
    """A flat list of names is one group."""
    items = as_list(value)
    return [items] if items and all(isinstance(item, str) for item in items) else items


class SystemSpec(Conditional, Regressors):
    """Several linear equations, estimated together."""

    template: Literal["system"]
    equations: dict[Text, IvEquation] = Field(min_length=1)
    equal: Annotated[list[Terms], BeforeValidator(_as_groups)] = Field(
        [], description="Lists of parameters that share one value."
    )
    share_instruments: bool = Field(
        False, description="Every equation uses the instruments of all, as in SUR and 3SLS."
    )
