"""Numbers that a release got wrong, so that a check can say why a stored result moved."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from gmm_cli.workflows.check.differences import Difference, Tree

_INFERENCE = ("parameters", "derived", "covariance", "tests", "moments", "first_stage", "details")


@dataclass(frozen=True)
class Correction:
    words: str
    """As docs/replication.md lists it."""
    concerns: Callable[[Tree], bool]
    """Whether a stored result's spec is of the kind that was wrong."""
    moves: tuple[str, ...] = _INFERENCE
    """How the keys of the result that it can move begin."""
    wrong_in: tuple[str, ...] = ("0.1.0",)


def _absorbs(spec: Tree, *types: str) -> bool:
    return bool(spec["model"].get("absorb")) and spec["covariance"]["type"] in types


def _is_clustered(spec: Tree) -> bool:
    return bool(spec["covariance"]["cluster"])


def _is_small_sample(spec: Tree) -> bool:
    return bool(spec["covariance"]["small_sample"])


def _has_nonlinear_robust_test(spec: Tree) -> bool:
    is_linear = spec["model"]["template"] in ("ols", "iv", "system", "arellano_bond")
    types = {test["type"] for test in spec["tests"].values()}
    return not is_linear and bool(types & {"anderson_rubin", "kleibergen", "clr"})


CORRECTIONS = (
    Correction(
        "Absorbed levels count in robust and HAC errors",
        lambda spec: _absorbs(spec, "robust", "hac"),
        (*_INFERENCE, "convergence"),
    ),
    Correction(
        "Effects nested in the clusters count as the constant that they replace",
        lambda spec: _absorbs(spec, "cluster"),
    ),
    Correction(
        "In a system, `small_sample` counts each equation's own parameters",
        lambda spec: spec["model"]["template"] == "system" and _is_small_sample(spec),
    ),
    Correction(
        "Clustered first stages, with the Kleibergen-Paap and effective F, take ivreg2's factor",
        _is_clustered,
        ("tests.kleibergen_paap", "tests.effective_f", "first_stage", "details.first_stage"),
    ),
    Correction(
        "The nonlinear Anderson-Rubin statistic takes the global minimum",
        _has_nonlinear_robust_test,
        ("tests",),
    ),
    Correction(
        "Empty moments take no part in an automatic bandwidth",
        lambda spec: isinstance(spec["covariance"]["bandwidth"], str),
        ("covariance.bandwidth",),
    ),
    Correction(
        "AR tests sum over entities under coarser clusters, and are classical under `iid`",
        lambda spec: (
            spec["model"]["template"] == "arellano_bond" and spec["covariance"]["type"] != "robust"
        ),
        ("tests.ar",),
    ),
    Correction(
        "`match: xtabond2` follows its H for orthogonal deviations, its small-sample factors and "
        "its rows for one-sided instruments",
        lambda spec: spec["match"] == "xtabond2",
        ("",),
    ),
    Correction(
        "`match: stata` and `ivreg2` give robust errors under sampling weights, and ivreg2's own "
        "Kleibergen-Paap F under HAC",
        lambda spec: spec["match"] in ("stata", "ivreg2"),
        ("",),
    ),
    Correction(
        "Dates compare as times, single-precision numbers at their own precision, and long "
        "identifiers exactly; a file's second table and its rows of notes are left out",
        lambda spec: True,
        ("sample",),
    ),
)


def corrections_behind(stored: Tree, now: Tree, found: Sequence[Difference]) -> Iterator[str]:
    """The corrections since the stored result's release that can account for a difference."""
    release = stored.get("provenance", {}).get("versions", {}).get("gmm")
    spec = {**stored.get("spec", {}), "match": now.get("match", {}).get("tool")}
    for correction in CORRECTIONS if "spec" in stored else ():
        is_touched = any(difference.key.startswith(correction.moves) for difference in found)
        if release in correction.wrong_in and is_touched and correction.concerns(spec):
            yield f"Corrected since {release}: {correction.words}."
