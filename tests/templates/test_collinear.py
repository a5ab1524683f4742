"""Regressors that add nothing, exactly or but for single precision."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmm_cli.core.errors import EstimationError, SpecError
from gmm_cli.core.linalg import independent_columns
from tests.cases import IV, rows
from tests.support import estimates, run, warning_codes

DATA = rows(n=200)
_SHARES = np.random.default_rng(3).dirichlet([2, 2, 2], 200).T.astype(np.float32)
DATA |= dict(zip("abc", _SHARES, strict=True))
DATA |= {
    "of_group": (np.sqrt(DATA["group"]) + _SHARES[0]).astype(np.float32),
    "when": (1990 + DATA["t"] / 7).astype(np.float32),
    "chosen": (DATA["y"] > 1).astype(float),
}


def model(regressors, template="ols", **keys):
    dependent = "y" if template == "ols" else "chosen"
    return {
        "model": {"template": template, "dependent": dependent, "regressors": regressors} | keys
    }


@pytest.mark.parametrize(
    "keys",
    [{}, {"template": "logit"}, {"absorb": "group"}, {"variance": "w"}, {"fixed": {"w": 0.1}}],
)
def test_the_later_of_collinear_regressors_is_left_out_by_name(keys):
    listed = ["a", "w", "b", "c", "2 * w" if "fixed" not in keys else "2 * a", "z1"]
    with pytest.raises(EstimationError, match=r"regressor c is a combination.*collinear: drop"):
        run(model(listed, **keys), DATA)
    result = run(model(listed, collinear="drop", **keys), DATA)
    expected = run(model(["a", "w", "b", "z1"], **keys), DATA)
    assert list(result["parameters"]) == list(expected["parameters"])
    np.testing.assert_allclose(estimates(result), estimates(expected), rtol=1e-9)
    assert any(line.startswith("Left out as collinear: c is") for line in result["conventions"])


def test_a_system_drops_them_in_each_equation():
    equations = {
        "one": {"dependent": "y", "exogenous": ["w", "w + 1"]},
        "two": {"dependent": "x", "exogenous": ["w + 1"]},
    }
    result = run(
        {"model": {"template": "system", "equations": equations, "collinear": "drop"}}, DATA
    )
    assert list(result["parameters"]) == ["one.const", "one.w", "two.const", "two.w+1"]


def test_rounding_is_no_variation_within_absorbed_groups():
    with pytest.raises(EstimationError, match="does not vary"):
        run(model(["w", "(of_group - a)"], absorb="group"), DATA)


def test_an_endogenous_regressor_is_never_dropped():
    spec = {"model": IV | {"exogenous": ["a", "b"], "endogenous": ["c"], "collinear": "drop"}}
    with pytest.raises(EstimationError, match="regressor c"):
        run(spec, DATA)


def test_an_instrument_that_adds_only_rounding_is_dropped():
    result = run({"model": IV | {"instruments": ["z1", "a", "b", "c"]}}, DATA)
    assert (result["n_moments"], warning_codes(result)) == (5, ["redundant_instrument"])


def test_powers_of_one_rounded_column_are_not_collinear():
    raw, centred = (
        run(model([f"({when})^{power}" for power in (1, 2, 3)]), DATA)
        for when in ("when", "when - 2004")
    )
    assert estimates(raw)[3] == pytest.approx(estimates(centred)[3], rel=1e-6)


@pytest.mark.parametrize("template", ["ols", "poisson"])
def test_a_model_may_be_left_without_a_regressor(template):
    with pytest.raises(SpecError, match="no parameter"):
        run(model(["sqrt(group)"], template, absorb="group", collinear="drop"), DATA)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.sets(st.integers(1, 299), max_size=40))
def test_wide_matrices_lose_just_the_columns_that_earlier_ones_span(spanned):
    rng = np.random.default_rng(len(spanned))
    matrix = rng.standard_normal((320, 300))
    for column in sorted(spanned):
        matrix[:, column] = matrix[:, :column] @ rng.standard_normal(column) / np.sqrt(column)
    assert independent_columns(matrix) == sorted(set(range(300)) - spanned)
