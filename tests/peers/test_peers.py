"""Against values that other packages gave. The scripts beside this file made them."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from tests.support import estimates, run, standard_errors

PYTHON, R = (
    json.loads(Path(__file__).with_name(f"{name}_values.json").read_bytes())
    for name in ("python", "r")
)
SCHOOLING = {
    "template": "iv",
    "dependent": "log(wage)",
    "exogenous": ["black", "south", "smsa"],
    "endogenous": ["educ"],
    "instruments": ["nearc2", "nearc4"],
}
CARD = {"data": "card.csv", "model": SCHOOLING}
SALES = {"template": "ols", "dependent": "sales", "regressors": ["price", "ndi"]}
EQUATIONS = {
    "a": {"dependent": "sales", "exogenous": ["price"]},
    "b": {"dependent": "pimin", "exogenous": ["cpi", "ndi"]},
}
INSTRUMENTED = {"dependent": "sales", "endogenous": ["price"], "instruments": ["cpi", "ndi"]}
CASES = {
    "2sls_iid": {**CARD, "weighting": "2sls", "covariance": "iid"},
    "2sls_weighted": {
        **CARD,
        "weighting": "2sls",
        "data": {"path": "card.csv", "weights": "weight"},
    },
    "two_step": CARD,
    "centred": {**CARD, "covariance": {"center": True}},
    "iterated": {**CARD, "weighting": "iterated"},
    "cue": {**CARD, "weighting": "cue"},
    "clustered": {**CARD, "covariance": {"cluster": "age"}},
    "liml": {**CARD, "weighting": "liml", "covariance": "iid"},
    "fuller": {**CARD, "weighting": "fuller", "covariance": "iid"},
    "probit": {
        "data": "mroz.csv",
        "model": {
            "template": "mle",
            "parameters": {"a": 0, "b": 0, "c": 0},
            "loglik": "log(normal_cdf((2 * inlf - 1) * (a + b * educ + c * age)))",
        },
    },
    "gls": {
        "data": "card.csv",
        "model": {
            "template": "ols",
            "dependent": "log(wage)",
            "regressors": "educ",
            "known_variance": "age",
        },
    },
    "two_way_effects": {
        "data": "cigar.csv",
        "model": {**SALES, "absorb": ["state", "year"]},
        "covariance": {"type": "iid", "small_sample": True},
    },
    "sur": {
        "data": "cigar.csv",
        "model": {"template": "system", "equations": EQUATIONS, "share_instruments": True},
        "covariance": {"type": "iid", "form": "efficient"},
    },
    "system_gmm": {
        "data": "cigar.csv",
        "model": {"template": "system", "equations": {**EQUATIONS, "a": INSTRUMENTED}},
    },
    "cluster": {
        "data": "cigar.csv",
        "model": SALES,
        "covariance": {"cluster": "state", "small_sample": True},
    },
    "two_way": {"data": "cigar.csv", "model": SALES, "covariance": {"cluster": ["state", "year"]}},
}


def assert_agrees(result, expected, rel=1e-7):
    assert estimates(result) == approx(expected["estimates"], rel=rel)
    assert standard_errors(result) == approx(expected["errors"], rel=rel)


@pytest.mark.parametrize("name", CASES)
def test_estimates_errors_and_j(name):
    result, expected = run(CASES[name]), (PYTHON | R)[name]
    # linearmodels finds the CUE by a simplex search.
    assert_agrees(result, expected, 1e-4 if name == "cue" else 1e-7)
    if "j" in expected:
        assert result["tests"]["j"]["statistic"] == approx(expected["j"], rel=1e-6)


@pytest.mark.parametrize("name", R["hac"])
def test_kernels_bandwidths_and_prewhitening(name):
    kernel, rule, white = name.split()
    model = {"template": "ols", "dependent": "infl", "regressors": ["unemp", "tbilrate"]}
    covariance = {"kernel": kernel, "bandwidth": rule, "prewhiten": white == "1"}
    result = run({"data": "macro.csv", "model": model, "covariance": covariance})
    assert_agrees(result, R["hac"][name])
    assert result["covariance"]["bandwidth"] == approx(R["hac"][name]["bandwidth"])


@pytest.mark.parametrize("scheme", ["el", "et"])
def test_empirical_likelihood(scheme):
    model = {**SCHOOLING, "exogenous": ["exper"], "instruments": ["motheduc", "huseduc"]}
    result = run({"data": "mroz.csv", "model": model, "weighting": scheme})
    assert estimates(result) == approx(R[scheme]["estimates"], rel=1e-5)
    assert result["tests"]["lr"]["statistic"] == approx(R[scheme]["lr"])


@pytest.mark.parametrize(("scheme", "name"), [("one_step", "onestep"), ("two_step", "twosteps")])
def test_difference_gmm(scheme, name):
    data = {"path": "crime.csv", "entity": "county", "time": "year", "derive": {"c": "log(crmrte)"}}
    model = {"template": "arellano_bond", "dependent": "c", "regressors": ["lag(c)", "log(prbarr)"]}
    result = run({"data": data, "model": model, "weighting": scheme})
    assert_agrees(result, R["panel"][name])
    assert result["tests"]["ar2"]["statistic"] == approx(R["panel"][name]["ar2"])


def test_first_stages():
    model = {
        **SCHOOLING,
        "endogenous": ["educ", "exper"],
        "instruments": ["nearc2", "nearc4", "age"],
    }
    stages = run({**CARD, "model": model})["first_stage"].values()
    assert [s["partial_r2"] for s in stages] == approx(PYTHON["first_stage"]["partial.rsquared"])
    assert [s["shea_r2"] for s in stages] == approx(PYTHON["first_stage"]["shea.rsquared"])


@pytest.mark.parametrize("kind", ["anderson_rubin", "kleibergen", "clr"])
def test_weak_instrument_tests_and_sets(kind):
    request = {"type": kind, "at": {"educ": 0.05}}
    test = run({**CARD, "covariance": "iid", "tests": {"t": request}})["tests"]["t"]
    # ivmodels divides the Anderson-Rubin statistic by its degrees of freedom.
    scale = test["df"] if kind == "anderson_rubin" else 1
    assert test["statistic"] / scale == approx(PYTHON[kind]["statistic"])
    assert test["p_value"] == approx(PYTHON[kind]["p_value"], rel=1e-3)
    assert np.array(test["set"]) == approx(np.array(PYTHON[kind]["set"]), rel=1e-3)
