"""The examples on the users' pages run, and what those pages list is what the code has."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from mvref.cli.commands import _parser, main
from mvref.io import limits
from tests.evaluation.worlds import pose, views
from tests.io.samples import Project, assert_same, database_keypoints, hloc_keypoints, write_images
from tests.keypoints.test_query import case  # noqa: F401

DOCS = Path(__file__).parents[1] / "docs"
FLAG = r"(?<![\w-])--[a-z][a-z-]*"


def read(page):
    return (DOCS / page).read_text(encoding="utf-8")


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", read(page), re.S)


def commands(page):
    """The arguments of each `mvref` command."""
    lines = "".join(examples(page, "sh")).replace("\\\n", "").splitlines()
    assert lines and all(line.startswith("mvref ") for line in lines)
    return [shlex.split(line)[1:] for line in lines]


def flags_of(capsys, *command):
    with pytest.raises(SystemExit):
        main([*command, "--help"])
    return set(re.findall(FLAG, capsys.readouterr().out))


@pytest.fixture
def files(tmp_path, monkeypatch):
    project = Project(tmp_path)
    project.database.rename(tmp_path / "database.db")
    (tmp_path / "pairs.txt").write_text("".join(f"{a} {b}\n" for a, b in project.scene.matches))
    monkeypatch.chdir(tmp_path)


def test_the_commands_for_keypoints(files):
    assert [main(arguments) for arguments in commands("keypoints.md")] == [0, 0]
    assert_same({name: points - 0.5 for name, points in database_keypoints("refined.db").items()})
    assert_same(hloc_keypoints("refined.h5"))


def test_the_python_examples(files, case):  # noqa: F811
    query, _ = case
    Path("sparse/0").mkdir(parents=True)
    query["model"].write("sparse/0")
    write_images(Path("references"), query["images"])
    Image.fromarray(query["query"]).save("query.png")
    names = {
        "keypoints": query["keypoints"],
        "matches": query["matches"],
        "camera": query["model"].cameras[1],
    }
    names["camera"].params = views()[0].intrinsics[[0, 1, 0, 1], [0, 1, 2, 2]] + [0, 0, 0.5, 0.5]
    for code in examples("keypoints.md", "python"):
        exec(code, names)

    assert_same({name: points - 0.5 for name, points in database_keypoints("afresh.db").items()})
    assert_same(hloc_keypoints("again.h5"))
    np.testing.assert_allclose(names["pose"]["cam_from_world"].matrix(), pose(views()[0]), atol=5e-3)

    def off_the_row(points0, points1):  # the stereo pair is rectified
        return np.quantile(np.abs(points0 - points1)[:, 1], 0.6)

    given, refined = (
        [points[name][rows] for name, rows in zip(("left", "right"), names["rows"].T, strict=True)]
        for points in (names["points"], names["result"].keypoints)
    )
    assert max(off_the_row(*refined), off_the_row(given[0], names["located"])) < 0.6 * off_the_row(*given)


def test_the_commands_for_performance_parse():
    for arguments in commands("performance.md"):
        if arguments[0] == "benchmark":
            assert _parser().parse_args(arguments).kind == arguments[1]
        else:
            assert _parser().parse_args(arguments).slurm_options


def test_every_flag_on_these_pages_exists_and_the_shared_ones_are_shared(capsys):
    refine, reconstruct = flags_of(capsys, "refine"), flags_of(capsys, "reconstruct")
    assert {"--verify-afresh"} < set(re.findall(FLAG, read("keypoints.md"))) <= refine
    assert {"--overwrite"} < set(re.findall(FLAG, read("inputs.md"))) <= refine & reconstruct


def test_the_documented_limits_are_those_of_the_code():
    documented = re.findall(r"\| ([\d,]+) \|$", read("inputs.md"), re.M)
    enforced = [f"{value:,}" for name, value in vars(limits).items() if name.startswith("MAX_")]
    assert sorted(documented) == sorted(enforced) != []


def test_the_manual_is_short_and_its_links_lead_somewhere():
    pages = [DOCS.parent / "README.md", *DOCS.glob("*.md")]
    assert len(pages) <= 15 and sum(len(page.read_text(encoding="utf-8").split()) for page in pages) <= 14_000
    for page in [*pages, DOCS.parent / "data/README.md", DOCS.parent / "experiments/README.md"]:
        for path, anchor in re.findall(r"\]\(([^):#]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
            target = page.parent / (path or page.name)
            assert target.exists(), f"{page.name} links to {path}"
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings]
