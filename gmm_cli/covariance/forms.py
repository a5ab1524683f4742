"""The values of `covariance.form`: the formulas that turn S into the estimates' variance."""

from dataclasses import dataclass

from gmm_cli.core.on_use import OnUse


@dataclass(frozen=True)
class Form:
    """The functions belong to the estimators, whose records say which forms they allow."""

    name: str
    variance: OnUse
    """From the model, the estimate and a function that gives S, to n V."""
    words: str
    """For the result's conventions."""
    note: str = ""
    """For the note under a table, where the usual form goes unsaid."""
    needs_efficient_weight: bool = False
    is_correction: bool = False
    """It adds noise that the usual formula leaves out, and so is worth trying in a diagnosis."""
    check: OnUse | None = None
    """Refuses a model and a method to which it does not apply."""


_VARIANCE = "gmm_cli.estimators.variance"
SANDWICH = Form("sandwich", OnUse(_VARIANCE, "sandwich_form"), "sandwich")
MANY_MOMENTS = Form(
    "many_moments",
    OnUse("gmm_cli.estimators.many_moments", "variance"),
    "Newey and Windmeijer's, for many weak moments",
    "allowing for many weak moments",
    needs_efficient_weight=True,
    is_correction=True,
    check=OnUse("gmm_cli.estimators.many_moments", "check"),
)
FORMS = {
    form.name: form
    for form in (
        SANDWICH,
        Form(
            "efficient",
            OnUse(_VARIANCE, "efficient_form"),
            "efficient, from the last weight alone",
            "in the efficient form",
            needs_efficient_weight=True,
        ),
        Form(
            "updated",
            OnUse(_VARIANCE, "updated_form"),
            "efficient, from S at the final estimate",
            "in the efficient form with an updated weight",
            needs_efficient_weight=True,
        ),
        Form(
            "windmeijer",
            OnUse(_VARIANCE, "windmeijer_form"),
            "with Windmeijer's correction",
            "with Windmeijer's correction",
            needs_efficient_weight=True,
            is_correction=True,
        ),
        Form(
            "misspecification",
            OnUse(_VARIANCE, "misspecification_form"),
            "robust to misspecified moments",
            "allowing for misspecification",
            check=OnUse("gmm_cli.estimators.misspecification", "check_misspecification"),
        ),
        MANY_MOMENTS,
    )
}
