"""Saying in words how a result was made."""

from gmm_cli.estimators.fit import Fit
from gmm_cli.estimators.schemes import SCHEMES
from gmm_cli.estimators.section import WeightFile
from gmm_cli.pipeline.prepare import Prepared

_INITIAL = {
    "instruments": "the inverse of the instruments' cross-products",
    "identity": "the identity",
    "hansen_jagannathan": "Hansen and Jagannathan's",
    "stages": "the one that gives each stage's own estimate",
}
_FORMS = {
    "sandwich": "sandwich",
    "efficient": "efficient, from the last weight alone",
    "updated": "efficient, from S at the final estimate",
    "windmeijer": "with Windmeijer's correction",
    "misspecification": "robust to misspecified moments",
}


def method_title(prepared: Prepared, fit: Fit) -> str:
    model, weighting = fit.model, prepared.spec.weighting
    title = SCHEMES[weighting.scheme].title
    is_exact = len(model.moments) == len(model.parameters)
    if prepared.problem.title:
        is_staged = weighting.initial == "stages" and weighting.scheme == "one_step"
        is_plain = (is_exact and weighting.is_stepped) or is_staged
        return prepared.problem.title if is_plain else f"{prepared.problem.title}: {title}"
    if is_exact and weighting.is_stepped:
        if model.iv is None:
            return "Method of moments"
        return "Instrumental variables" if model.iv.endogenous else "Least squares"
    is_2sls = weighting.scheme == "one_step" and weighting.initial == "instruments"
    return "Two-stage least squares" if is_2sls and model.iv and model.iv.endogenous else title


def conventions(prepared: Prepared, fit: Fit) -> list[str]:
    model, method, spec = fit.model, fit.method, prepared.spec
    sentences = []
    if len(model.moments) == len(model.parameters):
        sentences.append("Exactly identified, so the weight does not matter.")
    elif spec.weighting.is_stepped:
        initial = spec.weighting.initial
        first = (
            f"from {initial.file}" if isinstance(initial, WeightFile) else _INITIAL[str(initial)]
        )
        later = "; later ones use the diagonal of S" if spec.weighting.diagonal else ""
        sentences.append(f"The first weight is {first}{later}.")
    centring = "centred" if method.covariance.center else "not centred"
    sentences.append(f"S is {method.covariance.describe(model)}; moments are {centring}.")
    form = _FORMS[method.form] if fit.estimate.variance is None else "the estimator's own"
    sample = "no small-sample factor, normal p-values"
    if fit.t_df is not None:
        sample = f"small-sample factor, t with {fit.t_df:,} degrees of freedom"
    sentences.append(f"Standard errors: {form}; {sample}.")
    if spec.data.weights:
        sentences.append(f"Sampling weights {spec.data.weights}, scaled to mean one.")
    return sentences
