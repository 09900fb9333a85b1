import csv
import os
import shutil

import pytest

from mvref.evaluation.gather import write_summary
from mvref.evaluation.outcome import Outcome, Row, Weights
from mvref.evaluation.report.pages import as_csv, as_latex, as_markdown
from mvref.evaluation.report.plots import draw_plots
from mvref.evaluation.report.tables import make_tables, published
from tests.evaluation.worlds import configured, run

AWKWARD = "<img src=x> $\\a$ &amp; |"


def outcome(scale):
    made = Outcome("sfm", "sift", "sift", {"refine": {"intra_scale": scale, "threads": scale}})
    made.add("sfm_common_images", "fountain-P11", "refined", {"reprojection_px": 0.25, "points": 1200})
    return made


def test_a_sweep_shows_what_it_varied():
    (table,) = make_tables([outcome(1), outcome(2)])
    assert table.rows[1] == ["fountain-P11", "sift", "refined refine.intra_scale=2", "0.250", "1,200"]


def with_aligner(aligner, raw=0.5, **settings):
    refine = {"aligner": aligner, "aligner_settings": settings}
    made = Outcome("sfm", "orb", "orb", {"refine": refine}, aligner=aligner)
    for variant, error in (("raw", raw), ("refined", 1 / 3)):
        made.add("sfm_common_images", "scene", variant, {"reprojection_px": error})
        made.plot("accuracy", "all", variant, [1, 2], [error, 1])
    return made


def test_the_aligner_has_its_own_column_and_raw_appears_once():
    runs = [
        with_aligner("affine"),
        with_aligner("my.module:Mine", size=1),
        with_aligner("my.module:Mine", size=2),
    ]
    (table,) = make_tables(runs)
    assert table.header == ["data", "feature", "variant", "aligner", "reprojection_px"]
    assert [row[1:4] for row in table.rows] == [
        ["orb", "raw", "-"],
        *(["orb", "refined", aligner] for aligner in ("affine", "Mine size=1", "Mine size=2")),
    ]
    assert b"/Type3" not in draw_plots(runs, "pdf")["accuracy"][1]


def test_baselines_that_differ_say_whose_they_are():
    (table,) = make_tables([with_aligner("affine"), with_aligner("learned", raw=0.6)])
    assert [row[2:] for row in table.rows[::2]] == [
        ["raw beside refined", "affine", "0.500"],
        ["raw beside refined", "learned", "0.600"],
    ]


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\n=1"])
def test_names_stay_text_in_csv_and_figures_keep_their_digits(name):
    made = with_aligner("affine")
    made.add("refine", name, "raw", {"moved": -2})
    made.add("refine", 'a,"b"\r\udcff', "raw", {"moved": float("nan")})
    _, refined, formula, awkward = csv.DictReader(as_csv([made]).splitlines())
    assert float(refined["reprojection_px"]) == 1 / 3
    assert (formula["data"][0], formula["data"][1:].strip(), formula["moved"]) == ("'", name.strip(), "-2")
    assert (awkward["data"], awkward["moved"]) == ('a,"b"??', "")


def test_names_stay_text_in_latex():
    made = outcome(1)
    made.add("refine", "[a]\\input{b}\n\n&_%^^5c", "raw", {"moved": 1})
    made.failures["c\n\\input{d}"] = "A cause."
    lines = as_latex([made]).splitlines()
    hat = r"\^{}"
    assert rf"{{[}}a]\textbackslash{{}}input\{{b\}} \&\_\%{hat}{hat}5c & sift & raw & 1 \\" in lines
    assert [line[0] for line in lines if "\\input" in line] == ["%"]


def as_run(task, *overrides):
    config = configured(f"task={task}", *overrides)
    name = config["feature"]["name"]
    return Outcome(task, name, name, config, aligner="affine", mvref={"version": "1", "commit": None})


def test_published_figures_are_found_by_folder_name_and_variant():
    made = as_run("triangulation")
    assert published(made, Row("triangulation", "", "raw", {}, "delivery_area"))["accuracy_1cm"] == 61.59
    assert published(made, Row("triangulation", "", "intra", {}, "facade"))["solve_seconds"] == 10.2
    assert not published(made, Row("triangulation", "facade", "raw", {}))


def test_published_figures_are_a_row_of_the_papers_network_beside_the_same_protocol_only():
    def last_row(made):
        made.add("sfm_common_images", "fountain-P11", "refined", {"reprojection_px": 0.25}, "fountain-P11")
        return make_tables([made])[0].rows[-1][2:]

    assert last_row(as_run("sfm", "refine.rounds=2")) == ["refined, published", "the paper's network", "0.26"]
    others = [
        as_run("sfm", override)
        for override in (
            "feature.max_keypoints=400",
            "task.mapper=auto",
            "matcher=lightglue",
        )
    ]
    others += [as_run("sfm", "feature=d2net_multiscale"), as_run("sfm", "feature=d2net")]
    others[-1].weights.append(Weights("feature", "d2_tf.pth", "0" * 64, "given"))
    assert all(last_row(made) == ["refined", "affine", "0.250"] for made in others)


def test_names_stay_text_in_markdown():
    made = outcome(1)
    made.add("refine", "<b>a|b</b>", "raw", {"moved": float("nan")})
    assert r"| \<b\>a\|b\</b\> | sift | raw | - |" in as_markdown([made], {})


@pytest.fixture
def browser(tmp_path):
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not binary or not driver:
        pytest.skip("needs chromium and chromedriver")
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    for flag in [
        *flags.split(),
        "disable-component-update",
        "disable-sync",
        f"user-data-dir={tmp_path / 'profile'}",
    ]:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.mark.slow
def test_reports_in_a_browser(browser, scene, sequences, tmp_path):
    (tmp_path / AWKWARD).symlink_to(scene)
    runs = [run(task, sequences / "v_b", tmp_path) for task in ("hpatches", "match_filtering")]
    runs.append(run("localization", tmp_path, tmp_path, "task.queries=1"))
    runs.append(run("triangulation", tmp_path, tmp_path))
    write_summary(tmp_path / "sweep.html", runs)
    for page, pictures, tables in ((tmp_path / "run" / "report.html", 2, 1), (tmp_path / "sweep.html", 3, 6)):
        browser.get(page.as_uri())
        widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
        assert len(widths) == pictures
        assert min(widths) > 500
        assert len(browser.find_elements("tag name", "table")) == tables
        assert AWKWARD in [cell.text for cell in browser.find_elements("css selector", "td:first-child")]
        assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
        assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
