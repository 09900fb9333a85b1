"""Version 1 of an exported dataset, and of photos.json. Never change or remove what is in this folder."""

import tarfile
from pathlib import Path

import numpy as np

from mvref.io.depth_maps import DepthFile, find_depth_map, read_depth_map
from mvref.photogrammetry.api.export import export_model
from mvref.photogrammetry.formats.attachments import Attachments, read_attachments
from tests.io import posed

HERE = Path(__file__).resolve().parent


def test_a_dataset_keeps_its_depth_when_it_is_exported_again(tmp_path, monkeypatch):
    """Its photos are 16 x 12, and the depth of the n-th is 2 + n everywhere."""
    posed.replace_judge_of_export(monkeypatch)
    with tarfile.open(HERE / "v1-dataset.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    export_model(None, tmp_path / "dataset", tmp_path / "again")
    for folder, suffix in (("dataset", ".png"), ("again", ".depth.png")):
        paths = [find_depth_map(tmp_path / folder / "depths", f"{number}.png") for number in range(3)]
        assert [path.name for path in paths] == [f"{number}{suffix}" for number in range(3)]
        for number, path in enumerate(paths):
            np.testing.assert_allclose(read_depth_map(path), np.full((12, 16), 2 + number), rtol=1e-6)


def test_what_a_model_remembers_means_what_it_did():
    root = HERE.parent
    assert read_attachments(HERE / "photos-v1.json") == Attachments(
        root / "images",
        {"a.jpg": root / "masks/a.png"},
        {"a.jpg": DepthFile(root / "depth_1.png", 0.001, root / "conf_1.png")},
        {"train": ["a.jpg"], "test": ["b.jpg"]},
    )
