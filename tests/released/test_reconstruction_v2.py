"""What commit 99c0d4b wrote still opens, and still counts as ours.

The archive holds three rendered photos, and what `reconstruct`, `export` and `refine --model` made of them.
The cached matches were removed and the pictures in the reports emptied, to keep it small.
"""

import shutil
from pathlib import Path

import pytest

from mvref.cli import main
from mvref.colmap_api import pycolmap


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("v2-reconstruction.tar.xz"), tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_finished_folder_is_taken_up_without_matching_or_mapping_again(folder, capsys):
    kept = {path: path.read_bytes() for path in [*folder.glob("out/*.db"), *folder.glob("out/*/mapped/0/*")]}
    assert len(kept) == 7
    assert main(["reconstruct", "--images", "photos", "--output", "out", "--strict"]) == 0
    printed = capsys.readouterr().out
    assert "Registered 3 of 3" in printed and "Verdict: good (photos: 3 good)." in printed
    assert kept == {path: path.read_bytes() for path in kept}
    assert pycolmap.Reconstruction("out/dataset/sparse/0").num_reg_images() == 3


@pytest.mark.parametrize(("command", "output"), [("export", "exported"), ("refine", "refined")])
def test_its_outputs_may_be_overwritten(folder, command, output):
    words = [command, "--images", "photos", "--model", "out/sparse/0", "--output", output]
    assert main(words) == 2
    assert main([*words, "--overwrite"]) == 0


@pytest.mark.parametrize("model", ["exported", "exported/transforms.json"])
def test_its_dataset_is_read(folder, model):
    assert main(["export", "--model", model, "--output", "again"]) == 0
    again = pycolmap.Reconstruction("again/sparse/0")
    assert again.num_reg_images() == 3 and again.num_points3D() > 100
