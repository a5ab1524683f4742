"""`match`: the conventions under which another tool prints its default output.

A preset never changes the estimator: the spec's scheme and equations choose the command that is
imitated. docs/other-tools.md says what each preset was checked against.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from gmm_cli.spec.root import Spec

Settings = dict[str, Any]
"""Dotted key → value. Each yields to a key that the spec gives itself."""


class Imitation(NamedTuple):
    command: str
    settings: Settings
    differences: list[str]
    """What still differs in this spec."""


class Preset(NamedTuple):
    templates: tuple[str, ...]
    schemes: tuple[str, ...]
    imitate: Callable[[Spec], Imitation]


def _covariance_type(spec: Spec, default: str) -> str:
    return spec.covariance.type if "type" in spec.covariance.model_fields_set else default


def _chooses_bandwidth(spec: Spec) -> bool:
    covariance = spec.covariance
    is_fixed = covariance.lags is not None or isinstance(covariance.bandwidth, float)
    return covariance.type == "hac" and not is_fixed


def _bandwidth_difference(spec: Spec, fix: str) -> list[str]:
    return [f"its automatic bandwidth ({fix})"] if _chooses_bandwidth(spec) else []


def _has_extra_instruments(spec: Spec) -> bool:
    return bool(getattr(spec.model, "instruments", None))


def _weight_differences(spec: Spec, default_type: str) -> list[str]:
    """Analytic weights differ from sampling weights only where S is not a plain sum."""
    if not spec.data.weights:
        return []
    if _covariance_type(spec, default_type) == "iid":
        return ["its analytic weights (under 'robust' they equal sampling weights)"]
    return ["its centring of weighted moments"] if spec.covariance.center else []


def _stata(spec: Spec) -> Imitation:
    template, scheme = spec.model.template, spec.weighting.scheme
    differences = _bandwidth_difference(spec, "give the lag count that it prints as 'lags'")
    if template in ("ols", "nls") and not _has_extra_instruments(spec):
        command = "reghdfe" if getattr(spec.model, "absorb", None) else "regress"
        settings: Settings = {"covariance.type": "iid", "covariance.small_sample": True}
        differences += _weight_differences(spec, "iid")
        return Imitation("nl" if template == "nls" else command, settings, differences)
    if template == "iv" and scheme in ("one_step", "liml"):
        command = "ivregress liml" if scheme == "liml" else "ivregress 2sls"
        differences += _weight_differences(spec, "iid")
        return Imitation(command, {"covariance.type": "iid"}, differences)
    differences += _weight_differences(spec, "robust")
    if scheme == "one_step":
        differences.append("its J, which takes the first step's weight")
    if template == "system" and scheme != "one_step" and _covariance_type(spec, "") == "iid":
        return Imitation("reg3", {"covariance.form": "efficient"}, differences)
    settings = {"covariance.type": "robust", "covariance.form": "sandwich"}
    return Imitation("ivregress gmm" if template == "iv" else "gmm", settings, differences)


def _ivreg2(spec: Spec) -> Imitation:
    scheme = spec.weighting.scheme
    settings: Settings = {"covariance.type": "iid"}
    if scheme in ("two_step", "cue"):
        settings["covariance.form"] = "efficient"
    estimator = {"one_step": [], "two_step": ["gmm2s"], "fuller": ["fuller()"]}.get(
        scheme, [scheme]
    )
    errors = {"robust": ["robust"], "cluster": ["cluster()"], "hac": ["robust bw()"]}
    options = " ".join(estimator + errors.get(_covariance_type(spec, "iid"), []))
    differences = _bandwidth_difference(spec, "give the one that it prints as 'bandwidth'")
    differences += _weight_differences(spec, "iid")
    return Imitation(f"ivreg2, {options}" if options else "ivreg2", settings, differences)


def _xtabond2(spec: Spec) -> Imitation:
    options = ["twostep"] if spec.weighting.scheme == "two_step" else []
    if spec.covariance.type != "iid" and spec.covariance.form != "efficient":
        options.append("robust")
    settings: Settings = {"model.h": "full"}
    if getattr(spec.model, "levels", False):
        settings |= {
            "model.constant": True,
            "model.instrument_equations": "both",
            "model.time_effect_equations": "both",
        }
    else:
        options.append("noleveleq")
    differences = []
    if getattr(spec.model, "time_effects", False):
        differences.append("the period that the time dummies leave out")
    return Imitation(" ".join(["xtabond2,", *options]).rstrip(","), settings, differences)


def _plm(spec: Spec) -> Imitation:
    model = spec.model
    levels = getattr(model, "levels", False)
    effects = "time_effects" not in model.model_fields_set or getattr(model, "time_effects", True)
    settings: Settings = {"model.time_effects": True}
    differences = []
    if levels:
        settings |= {
            "model.h": "full",
            "model.constant": effects,
            "model.instrument_equations": "separate",
            "model.time_effect_equations": "levels",
        }
        differences.append("its count of observations, which adds up both equations")
    if spec.weighting.scheme == "one_step":
        differences.append("its Sargan statistic, which takes the one-step residuals")
    command = 'pgmm(effect = "{}", model = "{}", transformation = "{}")'.format(
        "twoways" if effects else "individual",
        "onestep" if spec.weighting.scheme == "one_step" else "twosteps",
        "ld" if levels else "d",
    )
    return Imitation(command, settings, differences)


def _r_gmm(spec: Spec) -> Imitation:
    covariance, scheme = spec.covariance, spec.weighting.scheme
    is_formula = spec.model.template in ("ols", "iv")
    kind = _covariance_type(spec, "hac")
    settings: Settings = {"covariance.type": "hac"}
    if kind != "iid":
        settings["covariance.center"] = True
    if kind == "hac":
        settings |= {"covariance.kernel": "quadratic_spectral", "covariance.prewhiten": True}
    differences = [] if is_formula else ["where its optimiser stops short of the minimum"]
    if kind == "hac" and covariance.lags is None and not isinstance(covariance.bandwidth, float):
        settings["covariance.bandwidth"] = "r_gmm"
        if scheme == "cue":
            differences.append("the estimate at which it chooses its bandwidth")
    if scheme != "one_step":
        settings["covariance.form"] = "updated"
    if not is_formula:
        settings["weighting.initial"] = "identity"
    if spec.data.time and kind == "hac":
        differences.append("gaps in time, across which it pairs rows")
    arguments = {"two_step": "", "iterated": ', type = "iterative"', "cue": ', type = "cue"'}
    command = "gmm({}{}{})".format(
        "formula" if is_formula else "function",
        arguments.get(scheme, ", weightsMatrix = W"),
        {"iid": ', vcov = "iid"', "robust": ', vcov = "MDS"'}.get(kind, ""),
    )
    return Imitation(command, settings, differences)


def _linearmodels(spec: Spec) -> Imitation:
    scheme = spec.weighting.scheme
    settings: Settings = {"covariance.type": "robust", "covariance.center": scheme == "cue"}
    classes = {"one_step": "IV2SLS", "liml": "IVLIML", "fuller": "IVLIML", "cue": "IVGMMCUE"}
    command = "IVSystemGMM" if spec.model.template == "system" else classes.get(scheme, "IVGMM")
    differences = _bandwidth_difference(spec, "give its bandwidth as 'lags'")
    differences += _weight_differences(spec, "robust")
    return Imitation(command, settings, differences)


_STEPS = ("one_step", "two_step")
_GENERAL = ("ols", "iv", "euler", "nls", "mle", "custom")
PRESETS: Mapping[str, Preset] = {
    "stata": Preset((*_GENERAL, "system"), (*_STEPS, "iterated", "liml"), _stata),
    "ivreg2": Preset(("ols", "iv"), (*_STEPS, "cue", "liml", "fuller"), _ivreg2),
    "xtabond2": Preset(("arellano_bond",), _STEPS, _xtabond2),
    "r_gmm": Preset(_GENERAL, (*_STEPS, "iterated", "cue"), _r_gmm),
    "plm": Preset(("arellano_bond",), _STEPS, _plm),
    "linearmodels": Preset(
        ("ols", "iv", "system"), (*_STEPS, "iterated", "cue", "liml", "fuller"), _linearmodels
    ),
}
