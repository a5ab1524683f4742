"""Minimum distance against its formulas, on a model that is linear in its parameters."""

import hashlib

import numpy as np
import pytest
from pytest import approx

from gmm_cli.core.errors import DataError, EstimationError, SpecError
from tests.support import estimates, run, standard_errors, warning_codes

NAMES = ["m0", "m1", "m2", "m3"]
VALUES = np.array([1.0, 1.6, 1.9, 2.7])
X = np.column_stack([np.ones(4), np.arange(4)])
ROOT = np.random.default_rng(0).normal(size=(4, 6)) / 20
V = ROOT @ ROOT.T
ERRORS = np.sqrt(np.diag(V))
MODEL = {
    "template": "minimum_distance",
    "targets": "targets.csv",
    "targets_covariance": "v.csv",
    "parameters": {"a": 0, "b": 0},
    "moments": {name: f"a + b * {j}" for j, name in reversed(list(enumerate(NAMES)))},
}


def table(header, lines):
    return "".join(",".join(map(str, line)) + "\n" for line in [header, *lines])


TARGETS = table(["moment", "value", "std_error"], zip(NAMES, VALUES, ERRORS, strict=True))
SQUARE = table(NAMES, V)


@pytest.fixture
def fit(tmp_path):
    def fit(model=None, targets=TARGETS, square=SQUARE, function=None, **keys):
        (tmp_path / "targets.csv").write_text(targets, encoding="utf-8")
        (tmp_path / "v.csv").write_bytes(square.encode())
        return run({"model": MODEL | (model or {}), **keys}, folder=tmp_path, function=function)

    return fit


def influence(weight):
    return np.linalg.solve(X.T @ weight @ X, X.T @ weight)


@pytest.mark.parametrize(
    ("weighting", "weight"),
    [
        ("two_step", np.linalg.inv(V)),
        ("iterated", np.linalg.inv(V)),
        ("cue", np.linalg.inv(V)),
        ("one_step", np.eye(4)),
        ({"diagonal": True}, np.diag(ERRORS**-2)),
    ],
)
def test_estimates_errors_j_and_sensitivity(fit, weighting, weight):
    result, lever = fit(weighting=weighting), influence(weight)
    assert approx(lever @ VALUES) == estimates(result)
    assert approx(np.sqrt(np.diag(lever @ V @ lever.T))) == standard_errors(result)
    gaps = VALUES - X @ influence(np.linalg.inv(V)) @ VALUES
    assert approx(gaps @ np.linalg.solve(V, gaps)) == result["tests"]["j"]["statistic"]
    details = result["details"]
    assert approx(X @ lever @ VALUES) == [details["moment_fit"]["rows"][n]["model"] for n in NAMES]
    assert approx(lever[1]) == [details["sensitivity"]["rows"][name]["b"] for name in NAMES]
    assert result["provenance"]["files"] == {"v.csv": hashlib.sha256(SQUARE.encode()).hexdigest()}
    assert not result["warnings"]


def test_standard_errors_alone_give_the_worst_case(fit):
    result = fit({"targets_covariance": None}, derived={"total": "a + b"})
    lever = influence(np.diag(ERRORS**-2))
    assert approx(np.abs(lever) @ ERRORS) == standard_errors(result)
    assert approx(np.abs(lever.sum(axis=0)) @ ERRORS) == result["derived"]["total"]["std_error"]
    assert np.all(standard_errors(result) > standard_errors(fit(weighting={"diagonal": True})))
    assert "j" not in result["tests"] and result["covariance"]["matrix"][0][1] is None
    assert any("worst case" in sentence for sentence in result["conventions"])


ORDER = [2, 0, 3, 1]


@pytest.mark.parametrize(
    "square",
    [
        table([NAMES[j] for j in ORDER], V[np.ix_(ORDER, ORDER)]),
        table(["", *NAMES], [[NAMES[j], *V[j]] for j in ORDER]),
        table(["", *NAMES], [[j, *V[j]] for j in range(4)]),
        table(NAMES, [[*V[j, : j + 1], *[""] * (3 - j)] for j in range(4)]),
        SQUARE.upper(),
        SQUARE.replace(",", ";").replace(".", ","),
    ],
    ids=["reordered", "named rows", "numbered rows", "triangle", "capitals", "decimal commas"],
)
def test_layouts_of_the_covariance(fit, square):
    assert approx(standard_errors(fit())) == standard_errors(fit(square=square))


def test_a_python_model_with_a_fixed_parameter_and_an_unused_target(fit):
    def line(p):
        return {name: p["a"] + p["b"] * j for j, name in enumerate(NAMES[:3])}

    result = fit({"moments": {}, "python": "<line>", "fixed": {"b": 0.5}}, function=line)
    weights = np.linalg.inv(V[:3, :3]).sum(axis=0)
    assert approx(np.average((VALUES - X[:, 1] / 2)[:3], weights=weights)) == estimates(result)[0]
    assert warning_codes(result) == ["unused_targets"]


def test_two_solutions_are_told(fit):
    model = {"parameters": {"r": 0.1}, "moments": {"m0": "3 * r / (1 + r^2)"}}
    assert "local_minimum" in warning_codes(fit(model))


@pytest.mark.parametrize(
    ("keys", "error", "words"),
    [
        ({"model": {"moments": {"m0": "a", "m9": "b"}}}, SpecError, "m9 has no target"),
        ({"targets": TARGETS + "m1,1,1\n"}, DataError, "line 6: m1 is listed twice"),
        ({"targets": TARGETS.replace("1.6", "")}, DataError, "m1 has no value"),
        ({"targets": TARGETS.replace("value", "mean")}, DataError, "no column 'value'"),
        ({"square": table(NAMES, 500 * V)}, DataError, "not n times"),
        ({"square": table(NAMES, V[:3])}, DataError, "4 columns and 3 rows"),
        ({"square": table(NAMES, np.triu(V))}, DataError, "mirror"),
        (
            {"square": table(NAMES, 2 * np.diag(ERRORS**2) - np.outer(ERRORS, ERRORS))},
            DataError,
            "negative",
        ),
        (
            {"square": table(NAMES, np.outer(ERRORS, ERRORS))},
            EstimationError,
            "4 targets is singular",
        ),
        ({"weighting": "el"}, SpecError, "rows"),
        ({"covariance": "hac"}, SpecError, "rows"),
        ({"bootstrap": {"draws": 99}}, SpecError, "no rows"),
    ],
)
def test_the_cause_is_named(fit, keys, error, words):
    with pytest.raises(error, match=words):
        fit(**keys)
