import zipfile
from pathlib import Path

import pytest


@pytest.fixture
def pair(spec):
    return spec("first.yaml"), spec("second.yaml", weighting="one_step")


def test_specs_and_results_give_the_same_table_in_the_order_given(gmm, pair):
    table = gmm("compare", *reversed(pair), "--format", "markdown").out
    assert 0 < table.index("second") < table.index("first") and not Path("results").exists()
    gmm("estimate", *pair)
    assert gmm("compare", "results/second.json", "first.yaml", "-f", "Markdown").out == table
    assert gmm("compare", "results/first.json", "--set", "weighting=cue").code == 2


def test_the_suffix_picks_the_format(gmm, pair):
    assert gmm("compare", *pair, "-o", "t.tex", "--stars").code == 0
    assert "\\toprule" in Path("t.tex").read_text() and "***" in Path("t.tex").read_text()
    assert gmm("compare", *pair, "-o", "t.docx").code == 0 and zipfile.is_zipfile("t.docx")
    assert gmm("compare", *pair, "-o", "t.xyz").code == 2
    assert gmm("compare", *pair, "-f", "docx").code == 2


def test_out_writes_the_comparison(gmm, pair):
    assert gmm("compare", *pair, "--out", "o", "--set", "output.formats=[csv]").code == 0
    assert {path.name for path in Path("o").glob("[!.]*")} == {"comparison.txt", "comparison.csv"}


def test_inputs_are_kept_and_failures_left_out(gmm, pair):
    assert gmm("compare", *pair, "-o", "d.csv").code == 3
    ran = gmm("compare", *pair, "absent.json")
    assert ran.code == 3 and "second" in ran.out and "absent.json" in ran.err
