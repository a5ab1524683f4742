"""Standard errors that mean nothing are said to, and better ones are suggested."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cases import IV, rows
from tests.support import fitted, run, warning_codes

OLS = {"template": "ols", "dependent": "y", "regressors": ["x"]}


def suggestions(result):
    return " ".join(line for line in result["conventions"] if line.startswith("Suggestion"))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("covariance", [{"cluster": "x"}, {"kernel": "truncated", "lags": 400}])
def test_moments_that_cancel_leave_no_standard_error(covariance, unit):
    c = rows()
    result = run({"model": OLS, "covariance": covariance}, {"y": unit * c["y"], "x": c["t"] % 2})
    assert [row["std_error"] for row in result["parameters"].values()] == [None, None]
    assert "variance_undefined" in warning_codes(result)


@pytest.mark.parametrize(
    ("scheme", "covariance"),
    [("one_step", "iid"), ("two_step", "hac"), ("cue", "robust"), ("jackknife", "robust")],
)
def test_an_identity_has_neither_errors_nor_j(scheme, covariance):
    c, spec = rows(), {"model": IV, "weighting": scheme, "covariance": covariance}
    identity = 0.1 + 2.5 * c["x"] - 0.3 * c["w"]
    result = run(spec, c | {"y": identity})
    assert result["parameters"]["x"]["estimate"] == pytest.approx(2.5)
    assert result["parameters"]["x"]["std_error"] is None
    assert result["tests"]["sargan" if covariance == "iid" else "j"]["statistic"] is None
    assert "variance_undefined" in warning_codes(result)
    assert warning_codes(run(spec, c | {"y": identity + 1e-6 * c["y"]})) == []


@pytest.mark.parametrize(
    ("data", "lags", "codes"),
    [
        ({"where": "mod(t, 3) == 0"}, 2, ["no_hac_pairs"]),
        ({"where": "mod(t, 3) == 0"}, 3, []),
        ({"where": "mod(t, 3) == 0"}, 0, []),
        ({}, 399, ["hac_spans_sample"]),
        ({"entity": "group"}, 399, []),
    ],
)
def test_lags_that_pair_nothing_or_everything(data, lags, codes):
    spec = {"data": {"time": "t", **data}, "model": OLS, "covariance": {"lags": lags}}
    assert warning_codes(run(spec, rows())) == codes


def persistent(seed, n=200, rho=0.7):
    shocks = np.random.default_rng(seed).standard_normal((2, n + 50))
    x, y = (np.convolve(row, rho ** np.arange(50), "valid")[:n] for row in shocks)
    return {"y": y, "x": x, "t": np.arange(float(n))}


def test_an_impulse_dummy_takes_no_part_in_the_bandwidth():
    c, model = persistent(0), {**OLS, "regressors": ["x", "t == 50"]}
    fit = fitted({"model": model, "covariance": "hac"}, c)
    u = fit.model.fold(fit.theta, lambda units: units.residuals[0])
    means = {"parameters": {"a": 0, "b": 0}, "moments": ["u - a", "u * x - b"]}
    plain = fitted({"model": {"template": "custom", **means}, "covariance": "hac"}, c | {"u": u})
    assert_allclose(*(f.method.covariance.chosen_bandwidth for f in (fit, plain)))


@pytest.mark.parametrize(
    ("n", "rho", "is_due"), [(200, 0.7, True), (200, 0, False), (3000, 0.7, False)]
)
def test_cosines_are_suggested_for_a_short_persistent_series(n, rho, is_due):
    result = run({"model": OLS, "covariance": "hac"}, persistent(1, n, rho))
    assert ("ewc" in suggestions(result)) == is_due and not result["warnings"]


def many_instruments(seed, concentration, n=400, count=20, rho=0.5):
    rng = np.random.default_rng(seed)
    z, (u, v) = rng.standard_normal((count, n)), rng.standard_normal((2, n))
    x = np.sqrt(concentration / (n * count)) * z.sum(axis=0) + rho * u + (1 - rho**2) ** 0.5 * v
    names = [f"z{j}" for j in range(count)]
    model = {"template": "iv", "dependent": "y", "endogenous": "x", "instruments": names}
    return model, {"y": x + u, "x": x, **dict(zip(names, z, strict=True))}


@pytest.mark.parametrize(("concentration", "is_due"), [(40, True), (1000, False)])
def test_many_moments_is_suggested_for_weak_ones(concentration, is_due):
    model, c = many_instruments(0, concentration)
    assert ("many_moments" in suggestions(run({"model": model, "weighting": "cue"}, c))) == is_due


def test_an_efficient_weight_from_too_few_rows_warns():
    model, c = many_instruments(0, 1000, n=28)
    for keys, warns in [({}, True), ({"covariance": "iid"}, False), ({"weighting": "2sls"}, False)]:
        messages = [warning["message"] for warning in run({"model": model, **keys}, c)["warnings"]]
        assert any("21 moments is estimated from 28" in text for text in messages) == warns


@pytest.mark.parametrize("scheme", ["cue", "el", "et"])
def test_many_moments_is_newey_and_windmeijers_formula(scheme):
    model, c = many_instruments(2, 60, n=200, count=8)
    spec = {"model": {**model, "constant": False}, "weighting": scheme}
    fit = fitted({**spec, "covariance": {"form": "many_moments"}}, c)
    z = np.array([c[name] for name in model["instruments"]])

    def at(beta):
        """The objective, the implied probabilities and S."""
        g = z * (c["y"] - beta * c["x"])
        multipliers = np.zeros(8)
        for _ in range(20):
            v = multipliers @ g
            rho, slope, curvature = {
                "cue": (-v - v**2 / 2, 1 + v, 1),
                "el": (np.log(np.abs(1 - v)), 1 / (1 - v), 1 / (1 - v) ** 2),
                "et": (1 - np.exp(v), np.exp(v), np.exp(v)),
            }[scheme]
            multipliers -= np.linalg.solve((g * curvature) @ g.T, g @ slope)
        return rho.mean(), slope / (200 if scheme == "cue" else slope.sum()), g @ g.T / 200

    (beta,), step = fit.theta, 1e-4
    value, probabilities, s = at(beta)
    hessian = (at(beta + step)[0] - 2 * value + at(beta - step)[0]) / step**2
    d = z * c["x"] @ probabilities
    assert_allclose(fit.variance[0, 0], d @ np.linalg.solve(s, d) / hessian**2 / 200, rtol=1e-5)
