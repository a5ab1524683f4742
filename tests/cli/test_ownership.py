"""At a path that a spec chooses, only what gmm wrote is replaced."""

import json
from pathlib import Path

import pytest

from gmm_cli.workflows.files.ownership import LOG_NAME


@pytest.mark.parametrize("name", ["notes.txt", "notes.json", "notes.tex", "notes.residuals.csv"])
def test_a_users_file_stops_the_run_until_it_is_forced(gmm, spec, name):
    Path("mine").mkdir()
    Path("mine", name).write_text('{"mine": 1}')
    path = spec(name="notes", output={"dir": "mine", "formats": "latex", "exports": "residuals"})
    ran = gmm("estimate", path)
    assert ran.code == 3 and name in ran.err and "--force" in ran.err
    assert [p.name for p in Path("mine").iterdir()] == [name]
    assert Path("mine", name).read_text() == '{"mine": 1}'
    assert gmm("estimate", path, "--force").code == 0
    assert gmm("estimate", path).code == 0


def test_the_spec_still_chooses_the_name_in_a_typed_folder(gmm, spec):
    Path("notes.txt").write_text("mine")
    assert gmm("estimate", spec(name="notes"), "--out", ".").code == 3
    assert gmm("compare", spec(), "--output", "notes.txt").code == 0


def test_a_format_may_be_left_out_and_asked_for_again(gmm, spec):
    for formats in (["latex"], [], ["latex"]):
        assert gmm("estimate", spec(output={"formats": formats})).code == 0


def test_an_edited_table_is_kept_but_new_line_ends_are_no_edit(gmm, spec):
    path, table = spec(output={"formats": "latex"}), Path("results/a.tex")
    gmm("estimate", path)
    table.write_bytes(table.read_bytes().replace(b"\n", b"\r\n"))
    assert gmm("estimate", path).code == 0
    table.write_text("polished by hand")
    ran = gmm("estimate", path)
    assert ran.code == 3 and "was changed" in ran.err and table.read_text() == "polished by hand"


@pytest.mark.parametrize(
    "keys", [{"output": {"formats": "html", "exports": "w"}}, {"sweep": {"weighting": ["cue"]}}]
)
def test_without_the_log_the_results_account_for_their_files(gmm, spec, keys):
    path = spec(**keys)
    for command in ("estimate", "validate"):
        gmm(command, path, "--out", "results")
        Path("results", LOG_NAME).unlink()
        assert gmm(command, path, "--out", "results").code == 0


def test_a_result_accounts_only_for_what_its_spec_asked(gmm, spec):
    gmm("estimate", spec())
    Path("results", LOG_NAME).unlink()
    Path("results/a.tex").write_text("my paper")
    assert gmm("estimate", spec(output={"formats": "latex"})).code == 3


def test_a_result_kept_under_another_name_is_the_users(gmm, spec):
    gmm("estimate", spec())
    Path("results/a.json").rename("results/submitted.json")
    assert gmm("estimate", spec(name="submitted")).code == 3
    assert json.loads(Path("results/submitted.json").read_text())["name"] == "a"


def test_the_log_is_not_written_through_a_link(gmm, spec):
    Path("results").mkdir()
    Path("mine.txt").write_text("mine")
    Path("results", LOG_NAME).symlink_to("../mine.txt")
    assert [gmm("estimate", spec()).code for _ in range(2)] == [0, 0]
    assert Path("mine.txt").read_text() == "mine"
