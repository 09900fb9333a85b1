import re
import sys

import pytest

import mvref
from mvref.benchmark import cameras, colmap, graph, keypoints
from mvref.benchmark.measure import Cost, run_process
from mvref.cli.commands import main
from tests.bent_views import bent_views
from tests.io.samples import write_images
from tests.test_accuracy import SMALL

pytestmark = pytest.mark.slow


@pytest.fixture
def photos(tmp_path):
    return write_images(tmp_path / "images", dict(list(bent_views(*SMALL)[0].images.items())[:2]))


@pytest.fixture
def refined(monkeypatch):
    """Runs the commands in this process. Refining takes a second for 100 matches, and the rest 50."""
    counts = []

    def run(name, *arguments, module="mvref"):
        if module == colmap.__name__:
            (colmap.match if name == "match" else colmap.map_largest)(*map(str, arguments))
            return Cost(50, 1, 1)
        flags = {flag[2:]: value for flag, value in zip(arguments[:-1:2], arguments[1::2], strict=True)}
        counts.append(mvref.refine_colmap(**flags, overwrite=True).matches)
        return Cost(counts[-1] / 100, 100.0 + len(counts), 1)

    monkeypatch.setattr(keypoints, "run_process", run)
    monkeypatch.setattr(colmap, "run_process", run)
    monkeypatch.setattr(keypoints, "_REPEATS", 1)
    return counts


def test_the_scene_benchmark_compares_the_command_with_colmap(photos, refined, capsys):
    assert main(["benchmark", "scene", "--images", str(photos), "--threads=1"]) == 0
    ours, *_, theirs = capsys.readouterr().out.splitlines()
    assert refined[0] > 50 and ours.endswith(f"{refined[0]:,} matches")
    assert theirs.endswith(f"refining takes {refined[0] / 100 / 100:.1%} of this")


def test_the_growth_benchmark_refines_every_copy(photos, refined):
    _, copies = keypoints.growth(1, photos, copies=3)
    assert refined[1] == 3 * refined[0] > 0 and copies.note == "3.0 times the time, +1 MB"


def test_a_process_is_measured_by_itself_and_its_failure_is_reported():
    idle, busy = (run_process("-n1", "-r1", work, module="timeit") for work in ("0", "b'x' * 200_000_000"))
    if sys.platform != "win32":
        assert busy.megabytes - idle.megabytes == pytest.approx(200, abs=20)
    with pytest.raises(mvref.InputError, match="required"):
        run_process("refine")


def test_the_graph_benchmark_recovers_the_planted_tracks_with_both_partitions():
    loose, full = graph.graph(1, views=30, tracks=500)
    assert (loose.name, full.name) == ("partition=loose", "partition=full")
    assert all(float(row.note.partition("%")[0]) > 90 for row in (loose, full))
    assert float(re.search(r"drift of ([\d.]+) px", loose.note)[1]) < 0.5


def test_the_adjustment_alone_converges():
    (row,) = cameras.adjustment(1, 150)
    assert "converged" in row.note and float(re.search(r"([\d.]+) between", row.note)[1]) < 2


def test_a_folder_without_photos_is_refused(tmp_path, capsys):
    assert main(["benchmark", "scene", "--images", str(tmp_path)]) == 2
    assert "at least two photos" in capsys.readouterr().err
