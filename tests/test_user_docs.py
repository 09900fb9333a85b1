"""The examples on the users' pages run, and what those pages list is what the code has."""

import re
import shlex
from pathlib import Path

import pytest

from mvref.cli.commands import main
from mvref.io import limits
from tests.io.samples import Project, assert_same, database_keypoints, hloc_keypoints

DOCS = Path(__file__).parents[1] / "docs"


def run_examples(page):
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.S):
        if language == "python":
            exec(code, names)
        else:
            program, *arguments = shlex.split(code)
            assert (program, main(arguments)) == ("mvref", 0)
    return names


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    project = Project(tmp_path)
    project.database.rename(tmp_path / "database.db")
    (tmp_path / "pairs.txt").write_text("".join(f"{a} {b}\n" for a, b in project.scene.matches))
    monkeypatch.chdir(tmp_path)


def test_colmap_page():
    run_examples("colmap.md")
    for output in ("refined.db", "quick.db"):
        assert_same({name: points - 0.5 for name, points in database_keypoints(output).items()})


def test_hloc_page():
    run_examples("hloc.md")
    assert_same(hloc_keypoints("refined.h5"))


def test_python_page(capsys):
    names = run_examples("python.md")
    assert names["result"].moved > 50 and names["points1"].shape == names["points0"].shape
    assert capsys.readouterr().out.splitlines()[-1] in (DOCS / "python.md").read_text(encoding="utf-8")


def test_every_limit_and_flag_is_documented(capsys):
    for name in dir(limits):
        if name.startswith("MAX_"):
            assert f"| {getattr(limits, name):,} |" in (DOCS / "inputs.md").read_text(encoding="utf-8")
    for command in ("refine", "reconstruct"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    for flag in re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.M):
        assert flag in (DOCS / "cli.md").read_text(encoding="utf-8")
