import numpy as np
import pytest
from numpy.testing import assert_allclose

from gmm_cli.core.errors import DataError, SpecError
from gmm_cli.pipeline.weight_file import read_weight_root
from tests.cases import IV, MODELS, matrices, rows
from tests.support import estimates, run, standard_errors

CLUSTER = {"cluster": "group", "small_sample": True}
REPEATED = {
    "two steps": {"covariance": {"form": "windmeijer", "center": True, "small_sample": True}},
    "iid": {"covariance": "iid", "tests": {"ar": {"type": "anderson_rubin", "invert": False}}},
    "clusters": {"covariance": {**CLUSTER, "center": True}, "bootstrap": 19},
    "spatial": {"covariance": {"latitude": "w", "longitude": "z1", "cutoff_km": 20}},
    "cue": {"weighting": "cue", "covariance": {"form": "many_moments"}},
    "el": {"weighting": "el", "covariance": {"form": "many_moments"}},
    "misspecified": {"covariance": {"form": "misspecification"}},
    "liml": {"weighting": {"scheme": "liml", "many_instruments": True}, "covariance": "iid"},
    "jackknife": {"weighting": "jackknife"},
    "jive1": {"weighting": {"scheme": "jackknife", "variant": "jive1"}},
    "pairs": {"bootstrap": 19},
    "wild": {"bootstrap": {"weights": "webb", "draws": 19}},
    "absorbed": {"model": {**IV, "absorb": "group"}, "tests": {"e": {"type": "endogeneity"}}},
    "gls": {"model": {"template": "ols", "dependent": "y", "regressors": "w", "variance": "z1"}},
    **{name: {"model": MODELS[name]} for name in ("system", "mle", "custom")},
}


def numbers(value, path=()):
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {k: v for key, item in items for k, v in numbers(item, (*path, key)).items()}
    return {} if value is None or isinstance(value, str) else {path: value}


@pytest.mark.parametrize("keys", REPEATED.values(), ids=list(REPEATED))
def test_frequency_weights_give_what_repeated_rows_do(keys):
    c, spec = rows(n=150), {"model": IV, **keys}
    c["copies"] = np.random.default_rng(5).integers(0, 5, 150)
    weighted = run({**spec, "data": {"weights": {"column": "copies", "type": "frequency"}}}, c)
    repeated = run(spec, {name: np.repeat(values, c["copies"]) for name, values in c.items()})
    assert weighted["sample"]["n_obs"] == c["copies"].sum()
    for key in ("parameters", "tests", "first_stage", "details", "moments", "fit"):
        expected = numbers(repeated.get(key))
        assert numbers(weighted.get(key)) == pytest.approx(expected, rel=1e-5, abs=1e-8)


def test_huge_frequencies_only_shrink_the_errors():
    data = {"weights": {"column": "1e10 + 0 * x", "type": "frequency"}}
    huge, plain = run({"data": data, "model": IV}, rows()), run({"model": IV}, rows())
    assert huge["sample"]["n_obs"] == 400 * 10**10
    assert_allclose(standard_errors(huge) * 1e5, standard_errors(plain))


def test_frequencies_are_whole_and_have_no_order_in_time():
    with pytest.raises(DataError, match="whole numbers"):
        run({"data": {"weights": {"column": "weight", "type": "frequency"}}, "model": IV}, rows())
    data = {"weights": {"column": "group", "type": "frequency"}}
    with pytest.raises(SpecError, match="frequency weight"):
        run({"data": data, "model": IV, "covariance": "hac"}, rows())


@pytest.mark.parametrize("kappa", [0, 0.5, 1])
def test_analytic_weights_rescale_the_rows_of_a_k_class_estimate(kappa):
    c, data = rows(), {"weights": {"column": "weight", "type": "analytic"}}
    result = run({"data": data, "model": IV, "weighting": {"kappa": kappa}, "covariance": "iid"}, c)
    y, x, z = ((a.T * np.sqrt(c["weight"])).T for a in matrices(c))
    mixed = x - kappa * (x - z @ np.linalg.lstsq(z, x)[0])
    bread = np.linalg.inv(mixed.T @ x)
    theta = bread @ mixed.T @ y
    assert_allclose(estimates(result), theta)
    assert_allclose(result["covariance"]["matrix"], np.mean((y - x @ theta) ** 2) * bread)


@pytest.mark.parametrize(
    "text",
    [
        "2 1\n1 3\n",
        ',const,"lag(z,1)"\nconst,2,1\n"lag(z,1)",1,3\n',
        ";lag(z,1);const\nconst;1,0;2\nlag(z,1);3;1,0\n",
        'const,"lag(z,1)"\n2,1\n1,3\n',
    ],
)
def test_a_weight_file_may_name_its_moments(text, tmp_path):
    (path := tmp_path / "w.csv").write_text(text)
    root = read_weight_root(path, ["const", "lag(z,1)"])
    assert_allclose(root.T @ root, [[2, 1], [1, 3]])
    if "const" in text:
        with pytest.raises(DataError, match="lacks other"):
            read_weight_root(path, ["const", "other"])


@pytest.mark.parametrize("many", [False, True])
def test_liml_keeps_its_digits_beside_calendar_years(many):
    c, weighting = rows(), {"scheme": "liml", "many_instruments": many}
    spec = {"model": {**IV, "exogenous": ["year", "year^2"]}, "weighting": weighting}
    raw, centred = (
        run({**spec, "covariance": "iid"}, c | {"year": first + c["t"] % 7}) for first in (2000, -3)
    )
    assert_allclose(standard_errors(raw)[2:], standard_errors(centred)[2:], rtol=1e-7)
