"""The manual's commands run, and it covers every key, warning and page."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from gmm_cli.spec.schema import json_schema
from tests.support import ROOT

PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
MANUAL = "\n".join(PAGES.values())
TUTORIALS = PAGES[ROOT / "docs/tutorials.md"].split("\n## ")[1:]


@pytest.mark.parametrize("section", TUTORIALS, ids=lambda text: text.partition("\n")[0])
def test_a_tutorial(section, gmm):
    shutil.copytree(ROOT / "sample_data", "sample_data")
    name, text = re.search(r"```yaml\n# (\S+)\n(.*?)```", section, re.DOTALL).groups()
    Path(name).write_text(text)
    commands = re.findall(r"^gmm (.*)", section, re.MULTILINE)
    assert commands
    for command in commands:
        ran = gmm(*shlex.split(command))
        assert ran.code == 0, ran.err


def test_every_key_of_the_spec_is_documented():
    schema = json_schema("spec")
    sections = [schema, *schema["$defs"].values()]
    sections += [choice for section in sections for choice in section.get("anyOf", [])]
    keys = {key for section in sections for key in section.get("properties", {})}
    assert len(keys) > 100
    assert {key for key in keys if not re.search(rf"[`{{ .]{key}[`:,}}]", MANUAL)} == set()


def test_every_warning_of_the_estimators_is_documented():
    sources = [path for path in ROOT.glob("gmm_cli/**/*.py") if "readers" not in path.parts]
    codes = {
        c for path in sources for c in re.findall(r'warn\(\s*"(\w+)",', path.read_text("utf-8"))
    }
    assert len(codes) > 15 and {code for code in codes if f"`{code}`" not in MANUAL} == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[ROOT / "README.md"]
