"""Patches that mvref 0.1 cut are used as they are. It named them by the times of the dataset's files."""

import os
import shutil
from pathlib import Path

import pytest

from mvref.training.megadepth import MegaDepthDataModule
from mvref.training.photos import PhotoDataModule


@pytest.mark.parametrize(
    ("kind", "folder", "settings", "pairs"),
    [
        (MegaDepthDataModule, "scenes", {"stored_pairs": 2}, 2),
        (PhotoDataModule, "photos", {"rendered_scenes": 1}, 12),
    ],
)
def test_version_1_patches_are_not_cut_again(tmp_path, kind, folder, settings, pairs):
    root = shutil.copytree(Path(__file__).with_name("v1-patches"), tmp_path / "v1")
    released = {file.stat().st_ino for file in (root / "cache").glob("*.h5")}
    for time in (1e9, 2e9):  # as it saw them, and then as a copy of the dataset has them
        for file in root.rglob("*"):
            os.utime(file, (time, time))
        data = kind(str(root / folder), cache_dir=str(root / "cache"), patch_size=5, **settings)
        data.prepare_data()
        data.setup()
        assert {file.stat().st_ino for file in (root / "cache").glob("*.h5")} == released
        assert len(data.training_set.split.scenes[0]) == pairs
        assert data.training_set[0, 0]["target"].shape == (3, 5, 5)
