"""Each release's outputs are told from what the user added to them or changed."""

import json
import os
import shutil
from pathlib import Path

import pytest

from mvref.cli import main
from mvref.io.outputs.record import is_ours
from mvref.runtime.stages import Stages

ABC = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
STAGES_3 = {
    "version": 3,
    "finished": {"matching": "a"},
    "files": ["points.ply", "raw.db"],
    "digests": {"points.ply": ABC, "raw.db": ABC},
    "findings": {"unplaced": {}, "doubts": [], "notes": []},
    "inputs": {"photos": {}, "settings": {}},
}


def unpacked(version, folder):
    shutil.unpack_archive(
        Path(__file__).with_name(f"v{version}-reconstruction.tar.xz"), folder, filter="data"
    )
    return folder / "out"


def rewrite(out, *names):
    """Returns what was kept."""
    stages = Stages(out / "stages.json", {}, [out / name for name in names], overwrite=True)
    stages.check_models(out / "sparse")
    for name in names:
        with stages.output(out / name) as draft:
            file = draft / "0" / "images.bin" if name == "sparse" else draft
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text("new")
    return {path.name for path in out.glob("*.kept*")}


@pytest.mark.parametrize("version", [1, 2])
def test_records_without_digests(version, tmp_path):
    out = unpacked(version, tmp_path)
    (out / "points.ply").write_text("edited")
    (out / "sparse/0/cleaned.ply").write_text("added")
    os.utime(out / "sparse/0/cleaned.ply", (0, 0))
    later = (out / "stages.json").stat().st_mtime + 60
    os.utime(out / "points.ply", (later, later))
    assert rewrite(out, "raw.db", "database.db", "sparse", "points.ply") == {"points.kept.ply"}
    assert {path.name for path in (out / "sparse/0").iterdir()} == {"images.bin", "cleaned.ply"}


@pytest.mark.parametrize("version", [1, 2])
def test_an_edited_model_is_kept_whole(version, tmp_path):
    out = unpacked(version, tmp_path)
    (out / "sparse/0/images.bin").write_text("edited")
    later = (out / "stages.json").stat().st_mtime + 60
    os.utime(out / "sparse/0/images.bin", (later, later))
    assert rewrite(out, "sparse") == {"sparse.kept"}
    assert len(list((out / "sparse.kept/0").iterdir())) == 5


def test_version_3_of_the_stages(tmp_path):
    (tmp_path / "stages.json").write_text(json.dumps(STAGES_3))
    (tmp_path / "raw.db").write_text("abc")
    (tmp_path / "points.ply").write_text("abd")
    assert rewrite(tmp_path, "raw.db", "points.ply") == {"points.kept.ply"}


def test_version_1_of_a_single_files_record(tmp_path):
    (tmp_path / ".mvref-of-out.json.sha256").write_text(
        json.dumps({"version": 1, "files": {"out.json": ABC}})
    )
    for text in ("abc", "abd"):
        (tmp_path / "out.json").write_text(text)
        assert is_ours(tmp_path / "out.json") == (text == "abc")


def test_the_first_release_left_the_name_dataset_to_the_user(tmp_path, capsys):
    out = unpacked(1, tmp_path)
    (out / "dataset").mkdir()
    (out / "dataset/notes.txt").write_text("mine")
    for _ in range(2):
        assert main(["reconstruct", "--images", str(tmp_path / "photos"), "--output", str(out)]) == 0
        assert str(out / "mvref-dataset") in capsys.readouterr().out
    assert [path.read_text() for path in (out / "dataset").iterdir()] == ["mine"]
    assert (out / "mvref-dataset/transforms.json").is_file()
