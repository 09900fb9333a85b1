import json

from mvref.cli.commands import main
from tests.bent_views import bent_views
from tests.io.samples import write_images
from tests.test_accuracy import SMALL


def rows_of(tmp_path, *arguments):
    assert main(["benchmark", *map(str, arguments), "--threads=1", f"--json={tmp_path / 'out.json'}"]) == 0
    stored = json.loads((tmp_path / "out.json").read_text())
    assert stored["version"] == 1
    return {row["name"].strip(): row for row in stored["rows"]}


def test_the_scene_benchmarks_report_every_stage_and_baseline(tmp_path, monkeypatch):
    monkeypatch.setattr("mvref.benchmark.scene._REPEATS", 1)
    folder = write_images(tmp_path / "images", dict(list(bent_views(*SMALL)[0].images.items())[:2]))
    rows = rows_of(tmp_path, "scene", "--images", folder, "--sample=2")
    assert rows["mvref refine --no-verify"]["megabytes"] > 0
    assert {
        "partition and solve",
        "COLMAP: extract, match and map",
        "Decoding each image once",
    } <= rows.keys()
    assert rows["patchflow, scaled from a sample"]["seconds"] > 0
    assert (
        "times the time"
        in rows_of(tmp_path, "growth", "--images", folder, "--copies=2")["2 copies of it"]["note"]
    )


def test_the_graph_benchmark_covers_both_partitions(tmp_path):
    rows = rows_of(tmp_path, "graph", "--views=30", "--tracks=500")
    assert list(rows) == ["partition=loose", "partition=full"]
    assert "2,500 keypoints" in rows["partition=full"]["note"]


def test_a_folder_without_photos_is_refused(tmp_path, capsys):
    assert main(["benchmark", "scene", "--images", str(tmp_path)]) == 2
    assert "at least two photos" in capsys.readouterr().err
