"""The `weighting` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from gmm_cli.core.sections import Option, Section, as_option

Scheme = Literal[
    "one_step", "two_step", "iterated", "cue", "liml", "fuller", "jackknife", "el", "et"
]
_OTHER_NAMES = {"2sls": "one_step", "onestep": "one_step", "twostep": "two_step"}
_REWEIGHTED = ("two_step", "iterated", "cue")
_STEPPED = ("one_step", *_REWEIGHTED)


def _scheme_name(value: Any) -> Any:
    name = as_option(value)
    return _OTHER_NAMES.get(name, name) if isinstance(name, str) else name


class WeightFile(Section):
    file: str = Field(description="An L×L matrix without a header, relative to the spec.")


class WeightingSpec(Section):
    """How the moments are weighted. A bare name is the scheme."""

    scheme: Annotated[Scheme, BeforeValidator(_scheme_name)] = "two_step"
    initial: (
        Option[Literal["instruments", "identity", "hansen_jagannathan", "stages"]]
        | WeightFile
        | None
    ) = Field(None, description="The first step's weight.")
    diagonal: bool = Field(False, description="Keeps only the diagonal of S in the weight.")
    tolerance: float = Field(
        1e-9, gt=0, lt=1, description="'iterated' stops at this change, in standard errors."
    )
    max_iterations: int = Field(1000, ge=2, le=100_000)
    singular: Option[Literal["error", "pseudo_inverse", "shrink"]] = Field(
        "error", description="What to do when S cannot be inverted."
    )
    alpha: float = Field(1.0, ge=0, description="Fuller's constant.")
    many_instruments: bool = Field(
        False, description="For liml and fuller: standard errors that allow many instruments."
    )
    variant: Option[Literal["gmm", "jive1", "jive2"]] = Field(
        "gmm", description="The kind of jackknife."
    )

    @property
    def is_stepped(self) -> bool:
        """Whether the scheme minimises GMM's weighted objective, from a first weight on."""
        return self.scheme in _STEPPED

    @model_validator(mode="before")
    @classmethod
    def _from_scheme(cls, value: Any) -> Any:
        return {"scheme": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _options_fit_the_scheme(self) -> Self:
        schemes = {
            "diagonal": _REWEIGHTED,
            "tolerance": ("iterated",),
            "max_iterations": ("iterated",),
            "singular": _STEPPED,
            "alpha": ("fuller",),
            "many_instruments": ("liml", "fuller"),
            "variant": ("jackknife",),
        }
        for key, allowed in schemes.items():
            changed = getattr(self, key) != type(self).model_fields[key].default
            if changed and self.scheme not in allowed:
                raise ValueError(
                    f"'{key}' has no effect on the scheme '{self.scheme}'. "
                    f"Remove it, or use {' or '.join(allowed)}."
                )
        return self
