"""The `covariance` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from gmm_cli.core.sections import Option, Section, Terms, Text

KernelName = Literal["bartlett", "parzen", "quadratic_spectral", "truncated", "tukey_hanning"]
BandwidthRule = Literal["auto", "andrews", "newey_west", "r_gmm"]
Form = Literal["sandwich", "efficient", "updated", "windmeijer", "misspecification"]
_HAC_KEYS = ("kernel", "bandwidth", "lags", "prewhiten")


def _is_given(value: Any) -> bool:
    return value is not None and value is not False


class CovarianceSpec(Section):
    """S, which serves both the weight and the standard errors. A bare name is the type."""

    type: Option[Literal["iid", "robust", "cluster", "hac"]] = "robust"
    cluster: Terms = Field([], max_length=2, description="One or two columns.")
    kernel: Option[KernelName] | None = None
    bandwidth: Annotated[float, Field(gt=0, le=1e9)] | Option[BandwidthRule] | None = None
    lags: int | None = Field(None, ge=0, le=10**9, description="In place of a bandwidth.")
    prewhiten: bool = False
    center: bool = Field(False, description="Subtracts the moments' mean first.")
    small_sample: bool = Field(False, description="Degrees-of-freedom factor and t tests.")
    form: Option[Form] | None = Field(None, description="The formula of the standard errors.")
    structure: Option[Literal["diagonal"]] | list[Text | list[Text]] | None = Field(
        None, description="Imposed on S: diagonal, or its diagonal or rows as expressions."
    )

    @model_validator(mode="before")
    @classmethod
    def _imply_type(cls, value: Any) -> Any:
        keys = {"type": value} if isinstance(value, str) else value
        if not isinstance(keys, dict) or "type" in keys:
            return keys
        if keys.get("cluster"):
            return {**keys, "type": "cluster"}
        if any(_is_given(keys.get(key)) for key in _HAC_KEYS):
            return {**keys, "type": "hac"}
        return keys

    @model_validator(mode="after")
    def _keys_fit_the_type(self) -> Self:
        if self.type == "cluster" and not self.cluster:
            raise ValueError("The type 'cluster' needs a column. Add 'cluster: COLUMN'.")
        stray = ["cluster"] if self.cluster and self.type != "cluster" else []
        if self.type != "hac":
            stray += [key for key in _HAC_KEYS if _is_given(getattr(self, key))]
        if stray:
            raise ValueError(f"'{stray[0]}' does not go with the type '{self.type}'. Remove one.")
        if isinstance(self.structure, list) and (self.type != "robust" or self.center):
            raise ValueError("An S that is given is not estimated. Remove the type and 'center'.")
        if self.lags is not None and self.bandwidth is not None:
            raise ValueError("'lags' and 'bandwidth' both set the bandwidth. Keep one.")
        if self.bandwidth == "newey_west" and self.kernel in ("truncated", "tukey_hanning"):
            raise ValueError(
                f"Newey and West give no rule for the {self.kernel} kernel. Use 'andrews'."
            )
        return self

    def with_defaults(self, form: Form) -> Self:
        filled: dict[str, Any] = {"form": self.form or form}
        if self.type == "hac":
            filled["kernel"] = self.kernel or "bartlett"
            if self.lags is None:
                filled["bandwidth"] = self.bandwidth or "auto"
        return self.model_copy(update=filled)
