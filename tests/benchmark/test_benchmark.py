import json
import re
import sys

import pytest

import mvref
from mvref.benchmark import scene
from mvref.benchmark.measure import whole_process
from mvref.cli.commands import main
from tests.bent_views import bent_views
from tests.io.samples import write_images
from tests.test_accuracy import SMALL


def rows_of(tmp_path, *arguments):
    assert main(["benchmark", *map(str, arguments), f"--json={tmp_path / 'out.json'}"]) == 0
    stored = json.loads((tmp_path / "out.json").read_text())
    assert stored["version"] == 1
    return {row["name"].strip(): row for row in stored["rows"]}


@pytest.fixture
def photos(tmp_path, monkeypatch):
    monkeypatch.setattr(scene, "_REPEATS", 1)
    return write_images(tmp_path / "images", dict(list(bent_views(*SMALL)[0].images.items())[:2]))


@pytest.fixture
def commands(monkeypatch):
    """Runs the measured commands in this process, and records each with the number of matches it refined."""
    found = []

    def run(*arguments):
        flags = dict(zip(arguments[1::2], arguments[2::2], strict=True))
        result = mvref.refine_colmap(flags["--images"], flags["--database"], flags["--output"])
        found.append((list(flags), result.matches))
        return result.matches / 100, 100.0 + len(found)

    monkeypatch.setattr(scene, "whole_process", run)
    return found


@pytest.mark.parametrize(("pipeline", "name"), [("colmap", "COLMAP"), ("reconstruct", "mvref reconstruct")])
def test_the_scene_benchmark_times_the_command_as_typed(pipeline, name, photos, commands, tmp_path):
    rows = rows_of(tmp_path, "scene", "--images", photos, "--sample=2", "--pipeline", pipeline)
    flags, matches = commands[-1]
    assert flags == ["--images", "--database", "--output"] and matches > 50
    ours, theirs = rows["mvref refine --database"], rows[f"{name}: extract, match and map"]
    assert ours["note"].startswith(f"{matches:,} matches")
    assert f"{ours['seconds'] / theirs['seconds']:.1%}" in theirs["note"]


def test_the_growth_benchmark_refines_every_copy(photos, commands, tmp_path):
    rows = rows_of(tmp_path, "growth", "--images", photos, "--copies=3")
    assert commands[-1][1] == 3 * commands[0][1] > 0
    assert rows["3 copies of it"]["note"] == "3.0 times the time, +2 MB"


def test_a_process_is_measured_by_itself_and_its_failure_is_reported():
    work = ("-n1", "-r1", "data = b'x' * 200_000_000")
    idle, busy = whole_process("-n1", "-r1", "pass", module="timeit"), whole_process(*work, module="timeit")
    if sys.platform != "win32":
        assert busy[1] - idle[1] == pytest.approx(200, abs=20)
    with pytest.raises(mvref.InputError, match="required"):
        whole_process("refine")


def test_the_graph_benchmark_recovers_the_planted_tracks_with_both_partitions(tmp_path):
    rows = rows_of(tmp_path, "graph", "--views=30", "--tracks=500")
    assert list(rows) == ["partition=loose", "partition=full"]
    for row in rows.values():
        assert "2,500 keypoints" in row["note"]
        assert float(re.search(r"median error of ([\d.]+) px", row["note"])[1]) < 0.1
        assert float(re.search(r"([\d.]+)% within", row["note"])[1]) > 90
    assert float(re.search(r"by a median of ([\d.]+) px", rows["partition=loose"]["note"])[1]) < 0.5


def test_a_folder_without_photos_is_refused(tmp_path, capsys):
    assert main(["benchmark", "scene", "--images", str(tmp_path)]) == 2
    assert "at least two photos" in capsys.readouterr().err
