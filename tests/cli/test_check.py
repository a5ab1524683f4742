import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

EXPECTED = Path("a.expected.json")
MODELS = {"first": {}, "second <&>": {"weighting": "one_step"}}


def edit_data(change):
    rows = change(np.loadtxt("d.csv", delimiter=",", skiprows=1))
    np.savetxt("d.csv", rows, "%.17g", ",", header="y,x,w,z1,z2,noise", comments="")


def edit_stored(key, change):
    stored = parent = json.loads(EXPECTED.read_bytes())
    for part in key[:-1]:
        parent = parent[part]
    parent[key[-1]] = change(parent[key[-1]])
    EXPECTED.write_text(json.dumps(stored))


def test_a_changed_cell_fails_and_is_traced_to_the_data(gmm, spec):
    assert gmm("check", spec(), "--update").code == 0
    assert gmm("check", "a.yaml") == (0, "a: agrees\n", "")
    edit_data(lambda rows: rows + 0.01 * (rows == rows[7, 0]))
    ran = gmm("check", "a.yaml", "--quiet")
    assert ran.code == 1 and "parameters.w.estimate" in ran.out
    assert all(text in ran.out for text in ("Data: changed", "Spec: same", "Versions: same"))
    assert gmm("check", "a.yaml", "--rtol", "0.05").code == 0
    assert not Path("results").exists()


def test_a_changed_spec_is_named(gmm, spec):
    gmm("check", spec(), "--update")
    ran = gmm("check", "a.yaml", "--set", "weighting=one_step", "--json")
    assert ran.code == 1 and len(ran.results) == 1
    assert "weighting.scheme: two_step to one_step" in ran.err and "Data: same" in ran.err


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"weighting": "cue"},
        {"model": {"instruments": ["z1"]}},
        {"model": {"dependent": "3 * x", "exogenous": ["x", "noise"]}},
        {"model": {"template": "custom", "parameters": {"m": 0}, "moments": ["y - m"]}},
    ],
)
def test_another_order_of_summation_is_no_difference(gmm, spec, keys, unit):
    edit_data(lambda rows: (rows - rows.mean(axis=0)) * [unit, 1, 1, 1, 1, 1])
    if gmm("check", spec(**keys), "--update").code == 4:
        assert keys["model"]["dependent"] == "3 * x"
        return
    edit_data(np.random.default_rng(0).permutation)
    ran = gmm("check", "a.yaml")
    assert ran.code == 0 and "Data: changed" in ran.out, ran.out


@pytest.mark.parametrize(
    "key",
    [
        ("parameters", "w", "estimate"),
        ("parameters", "x", "std_error"),
        ("covariance", "matrix", 2, 0),
        ("tests", "j", "statistic"),
        ("tests", "j", "p_value"),
        ("first_stage", "w", "f"),
        ("moments", "z1", "mean"),
        ("convergence", "objective"),
        ("sample", "n_obs"),
    ],
)
def test_every_kind_of_number_is_compared_in_small_units_too(gmm, spec, key):
    edit_data(lambda rows: rows * 1e-9)
    gmm("check", spec(), "--update")
    edit_stored(key, lambda number: number * 1.01)
    ran = gmm("check", "a.yaml")
    assert ran.code == 1 and "1 difference\n" in ran.out and key[0] in ran.out


def test_what_another_release_may_change_is_no_difference(gmm, spec):
    gmm("check", spec(), "--update")
    edit_stored(("convergence", "iterations"), lambda count: count + 5)
    edit_stored(("provenance", "versions"), lambda versions: dict.fromkeys(versions, "0.0"))
    edit_stored(("tests",), lambda tests: {"j": {**tests["j"], "label": "Old words"}})
    edit_stored(("conventions",), lambda _: [])
    edit_stored(("spec",), lambda keys: {key: keys[key] for key in keys if key != "optimizer"})
    ran = gmm("check", "a.yaml")
    assert ran.code == 0 and "Versions: changed" in ran.out and "Spec" not in ran.out


def test_models_are_matched_by_name(gmm, spec):
    gmm("check", spec(models=MODELS), "--update")
    assert gmm("check", spec(models=dict(reversed(MODELS.items())))).code == 0
    assert gmm("check", spec(models={**MODELS, "third": {}})).code == 1
    assert gmm("check", spec(models={"first": {}})).code == 1


def test_update_keeps_the_file_if_a_model_fails_or_it_is_no_result(gmm, spec):
    gmm("check", spec(models=MODELS), "--update")
    before = EXPECTED.read_bytes()
    assert gmm("check", spec(models={"a": {}, "b": {"data": "no.csv"}}), "--update").code == 3
    assert EXPECTED.read_bytes() == before
    for path in ("d.csv", spec("other.yaml")):
        assert gmm("check", spec(), "--update", "--against", path).code == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_against_takes_saved_json_lines(gmm, spec, encoding):
    specs = spec(), spec("b.yaml", weighting="one_step")
    Path("saved.jsonl").write_text(gmm("estimate", *specs, "--json").out, encoding)
    assert gmm("check", *specs, "--against", "saved.jsonl").code == 0


@pytest.mark.parametrize("text", [None, "", "{", "[]", '{"name": "a"}', "[" * 100_000])
def test_an_unusable_stored_result_is_an_error_and_no_pass(gmm, spec, text):
    if text is not None:
        EXPECTED.write_text(text)
    ran = gmm("check", spec())
    assert ran.code == 3 and "a.expected.json" in ran.err


def test_junit_has_a_case_for_every_outcome(gmm, spec):
    gmm("check", spec(models=MODELS), "--update")
    spec(models={**MODELS, "first": {"weighting": "one_step"}})
    assert gmm("check", "a.yaml", "absent.yaml", "--junit", "ci/report.xml").code == 2
    suite = ElementTree.parse("ci/report.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["3", "1", "1"]
    outcomes = {case.get("name"): case[0].tag for case in suite}
    assert outcomes == {"absent": "error", "first": "failure", "second <&>": "system-out"}
    assert gmm("check", "a.yaml", "--junit", str(EXPECTED)).code == 3
