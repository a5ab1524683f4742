"""The schemes, a record each."""

from dataclasses import dataclass

from gmm_cli.core.on_use import OnUse


@dataclass(frozen=True)
class Scheme:
    """All that other code may know of a `weighting.scheme`."""

    name: str
    title: str
    estimate: OnUse
    """From the model, the method and the notes, to an `Estimate`."""
    keys: tuple[str, ...] = ()
    """The keys of `weighting` that it takes, besides `initial`."""
    required: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    check: OnUse | None = None
    """Refuses a model and a method that it cannot serve."""
    forms: tuple[str, ...] = ("sandwich",)
    curvature: OnUse | None = None
    """What the form `many_moments` needs of its objective."""
    has_own_variance: bool = False
    is_stepped: bool = False
    """It minimises GMM's weighted objective, from a first weight on."""
    holds_weight: bool = False
    """The estimate is the minimum of ḡ'Wḡ with the last W held fixed."""
    is_efficient: bool = False
    """The last weight inverts S."""
    is_self_weighted: bool = False
    """The last weight is formed at the final estimate, not at an earlier one."""
    needs_linear_iv: bool = False
    needs_independent_blocks: bool = False
    """It works on independent rows or one-way clusters, not on S alone."""
    is_rival: bool = True
    """A diagnosis tries it unasked. Not so those that mostly agree with a quicker one."""
    exports: tuple[str, ...] = ()
    """The exports that only it can give."""


def _at(module: str, name: str) -> OnUse:
    return OnUse(f"gmm_cli.estimators.{module}", name)


_EFFICIENT_FORMS = ("sandwich", "efficient", "updated")
_REWEIGHTED_FORMS = (*_EFFICIENT_FORMS, "windmeijer", "misspecification")


def _k_class(name: str, title: str, *keys: str, required: tuple[str, ...] = ()) -> Scheme:
    return Scheme(
        name,
        title,
        _at("k_class.fit", name),
        keys,
        required,
        check=_at("k_class.fit", "check"),
        has_own_variance=True,
        needs_linear_iv=True,
        is_rival=not required,
    )


def _likelihood(name: str, title: str) -> Scheme:
    return Scheme(
        name,
        title,
        _at("gel.fit", name),
        check=_at("gel.fit", "check"),
        forms=(*_EFFICIENT_FORMS, "many_moments"),
        curvature=_at("many_moments", f"of_{name}"),
        is_efficient=True,
        is_self_weighted=True,
        needs_independent_blocks=True,
        is_rival=False,
        exports=("probabilities",),
    )


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme(
            "one_step",
            "One-step GMM",
            _at("stepped", "one_step"),
            ("singular",),
            aliases=("2sls", "onestep"),
            forms=("sandwich", "misspecification"),
            is_stepped=True,
            holds_weight=True,
        ),
        Scheme(
            "two_step",
            "Two-step GMM",
            _at("stepped", "two_step"),
            ("diagonal", "singular"),
            aliases=("twostep",),
            forms=_REWEIGHTED_FORMS,
            is_stepped=True,
            holds_weight=True,
            is_efficient=True,
        ),
        Scheme(
            "iterated",
            "Iterated GMM",
            _at("stepped", "iterated"),
            ("diagonal", "singular", "tolerance", "max_iterations"),
            forms=_REWEIGHTED_FORMS,
            is_stepped=True,
            holds_weight=True,
            is_efficient=True,
            is_self_weighted=True,
            is_rival=False,
        ),
        Scheme(
            "cue",
            "Continuously updated GMM",
            _at("cue", "cue"),
            ("diagonal", "singular"),
            forms=(*_EFFICIENT_FORMS, "misspecification", "many_moments"),
            curvature=_at("many_moments", "of_cue"),
            is_stepped=True,
            is_efficient=True,
            is_self_weighted=True,
        ),
        _k_class("liml", "LIML", "many_instruments"),
        _k_class("fuller", "Fuller's modified LIML", "many_instruments", "alpha"),
        _k_class("k_class", "k-class", "kappa", required=("kappa",)),
        Scheme(
            "jackknife",
            "Jackknife GMM",
            _at("jackknife.fit", "jackknife"),
            ("variant",),
            check=_at("jackknife.fit", "check"),
            has_own_variance=True,
            needs_independent_blocks=True,
        ),
        _likelihood("el", "Empirical likelihood"),
        _likelihood("et", "Exponential tilting"),
    )
}
