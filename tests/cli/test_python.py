from pathlib import Path

import pandas as pd
import pytest

import gmm_cli

OLS = {"model": {"template": "ols", "dependent": "y", "regressors": ["x", "w"]}}


def test_a_spec_file_gives_the_command_s_result(gmm, spec):
    fit = gmm_cli.estimate(spec())
    assert [fit.result] == gmm("estimate", "a.yaml", "--json").results
    assert fit.parameters.loc["w", "std_error"] ** 2 == pytest.approx(fit.covariance.loc["w", "w"])
    assert "<table" in fit._repr_html_() and not Path("results").exists()
    assert repr(fit) == gmm("estimate", "a.yaml").out


def test_a_frame_and_a_path_agree_and_the_frame_is_untouched(folder):
    frame = pd.read_csv("d.csv")
    fit = gmm_cli.estimate({**OLS, "output": {"exports": "residuals"}}, data=frame)
    pd.testing.assert_frame_equal(fit.parameters, gmm_cli.estimate(OLS, "d.csv").parameters)
    pd.testing.assert_frame_equal(frame, pd.read_csv("d.csv"))
    assert len(fit.exports["residuals"]) == len(frame)


def test_faults_and_warnings_are_python_s_own(spec):
    with pytest.raises(gmm_cli.SpecError, match=r"a\.yaml:\d+: model\.dependent"):
        gmm_cli.estimate(spec(model={"dependent": "why"}))
    with pytest.raises(gmm_cli.SpecError, match="2 models"):
        gmm_cli.estimate(spec(models={"a": {}, "b": {}}))
    with pytest.raises(gmm_cli.DataError):
        gmm_cli.estimate(OLS, "absent.csv")
    with pytest.warns(gmm_cli.GmmWarning, match="weak_instruments"):
        gmm_cli.estimate(spec(model={"instruments": ["noise"]}))
