"""The expression language: its meaning, its derivatives, and any text at all."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx

from gmm_cli.core.errors import GmmError, SpecError
from gmm_cli.expr.derivatives import differentiate, stabilise
from gmm_cli.expr.parser import parse_item
from gmm_cli.expr.program import Program
from gmm_cli.expr.terms import parse_terms
from gmm_cli.expr.tree import name
from tests.cases import rows
from tests.support import estimates, run

seeded = settings(max_examples=300, deadline=None, derandomize=True, database=None)
COLUMNS = rows(n=30)


def value(node, x=0.7):
    return float(Program([node], [name("x")])([np.float64(x)])[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4), ("2^3^2", 512), ("2**-1", 0.5), ("1 + 2^2 * 3", 13), ("8 / 4 / 2", 1),
        ("1 < 2 and not 2 < 1", 1), ("1 < 0 or 1 and 0", 0), ("where(x > 1, 5, 6)", 6),
        ("max(1, 3, 2)", 3), ("missing(log(-1))", 1), ("normal_cdf(0) + logistic(0)", 1),
        ("exp(lgamma(5))", 24), ("1e-2 + .5", 0.51), ("log(normal_cdf(-40))", -804.608442),
    ],
)  # fmt: skip
def test_meaning(text, expected):
    assert value(stabilise(parse_item(text).node)) == approx(expected)


def test_list_forms_and_their_names():
    names = [
        t.name
        for text in ("lag(x, 0..2)", "poly(a, b, 2)", "x ^ 2", "`a b`")
        for t in parse_terms(text)
    ]
    assert names == ["x", "lag(x,1)", "lag(x,2)", "a", "b", "a^2", "a*b", "b^2", "x^2", "a b"]


FUNCTIONS = ["log", "exp", "sqrt", "normal_cdf", "normal_pdf", "logistic", "lgamma", "-"]
smooth = st.recursive(
    st.sampled_from(["x", "x", "0.5", "2", "3"]),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner)
    ),
    max_leaves=6,
)


@seeded
@given(smooth)
def test_first_and_second_derivatives_equal_differences(text):
    node = stabilise(parse_item(text).node)
    for _ in range(2):
        (slope,) = differentiate([node], name("x"))
        coarse, fine = (
            (value(node, 0.7 + h) - value(node, 0.7 - h)) / (2 * h) for h in (1e-4, 1e-5)
        )
        assume(abs(value(node)) < 1e4 and coarse == approx(fine, rel=1e-5, abs=1e-7))
        assume(np.isfinite(value(slope)))
        assert value(slope) == approx(fine, rel=1e-4, abs=1e-5)
        node = slope


PIECES = [
    *"xyw()(),+-*/^<=.`'\" 012",
    "lag",
    "lead",
    "diff",
    "factor",
    "poly",
    "where",
    "..",
    " and ",
    " not ",
    "1e999",
]


@seeded
@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=12) | smooth)
def test_any_text_is_a_result_or_a_clean_error(text):
    assume(text)
    try:
        result = run(
            {"model": {"template": "ols", "dependent": "y", "regressors": [text]}}, COLUMNS
        )
    except GmmError as error:
        assert error.faults[0].cause
    else:
        assert np.isfinite(estimates(result)).all()


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real()",
        "(" * 5000 + "x" + ")" * 5000,
        "x" + "+x" * 300,
        "lag(x, 1..99999999)",
        "poly(x, w, y, 30)",
    ],
    ids=lambda text: text[:20],
)
def test_code_and_excess_are_refused(text):
    with pytest.raises(SpecError):
        run({"model": {"template": "ols", "dependent": "y", "regressors": [text]}}, COLUMNS)


def test_lags_go_by_time_and_the_ledger_counts_every_row():
    columns = {
        "t": np.array([5.0, 1, 2, 4, 6, 7, 8, 9]),
        "y": np.array([50, 10, 20, 40, 60, np.nan, 80, 90]),
    }
    spec = {
        "data": {"time": "t", "where": "t < 9"},
        "model": {"template": "ols", "dependent": "diff(y)"},
    }
    result = run(spec, columns)
    assert estimates(result) == approx([10]) and result["sample"]["n_obs"] == 3
    assert [tuple(loss.values()) for loss in result["sample"]["lost"]] == [
        ("where", 1),
        ("lags", 2),
        ("missing diff(y)", 2),
    ]
