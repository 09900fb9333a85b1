"""A folder that the first release finished still counts as finished.

The archive holds three rendered photos, and what `mvref reconstruct` of commit 1240a6f made of them.
Only the pictures in its reports were emptied, to keep it small.
"""

import shutil
from pathlib import Path

import pytest

from mvref.cli import main
from mvref.colmap_api import pycolmap


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("v1-reconstruction.tar.xz"), tmp_path, filter="data")
    return tmp_path


def reconstruct(folder, *flags):
    return main(["reconstruct", "--images", str(folder / "photos"), "--output", str(folder / "out"), *flags])


def results(folder):
    files = (path for path in (folder / "out").rglob("*") if path.is_file() and path.name != "stages.json")
    return {path: path.read_bytes() for path in files}


def test_nothing_is_done_again_and_a_dataset_is_added(folder, capsys):
    before = results(folder)
    for _ in range(2):  # the second run reads the record that the first one migrated
        assert reconstruct(folder) == 0
        assert "Registered 3 of 3" in capsys.readouterr().out
        assert before.items() <= results(folder).items()
    assert pycolmap.Reconstruction(folder / "out/dataset/sparse/0").num_reg_images() == 3


def test_other_settings_or_photos_still_need_overwrite(folder):
    before = results(folder)
    assert reconstruct(folder, "--max-edge", "200") == 2
    shutil.copyfile(folder / "photos/0.jpg", folder / "photos/1.jpg")
    assert reconstruct(folder) == 2
    assert results(folder) == before


def test_its_files_count_as_ours(folder):
    before = (folder / "out/sparse/0/images.bin").read_bytes()
    assert reconstruct(folder, "--overwrite") == 0
    assert (folder / "out/sparse/0/images.bin").read_bytes() != before
