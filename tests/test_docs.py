"""Each page's examples run, in order, in an empty folder."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

from gpep_dask.case.demos import place_demo
from scripts.case_reference import page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(path):
    return re.findall(r"^```(console|toml|python)\n(.*?)^```", path.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("path", [path for path in PAGES if examples(path)], ids=lambda path: path.name)
def test_examples(path, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in examples(path):
        if language == "python":
            exec(text, names)
        elif language == "toml" and "method" in tomllib.loads(text):
            Path("case.toml").write_text(text)
            status, output = command("check", "case.toml")
            assert status == 0, output
        for line in re.findall(r"^\$ gpep-dask (.*)", text, re.M):
            arguments = shlex.split(line, comments=True)
            # Whole demos and their validation are slow, and tested with the commands.
            if arguments[0] == "demo":
                place_demo(arguments[1], Path(arguments[-1]))
            else:
                status, output = command(
                    "check" if arguments[0] == "validate" else arguments[0], *arguments[1:]
                )
                assert status == 0, output


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", path.read_text("utf-8"))
    assert [link for link in links if not (path.parent / link).exists()] == []


def test_the_case_reference_is_current():
    written = (ROOT / "docs/case-reference.md").read_text("utf-8")
    assert written == page(), "run: python scripts/case_reference.py > docs/case-reference.md"
