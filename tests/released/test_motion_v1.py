"""Version 1 of the file of a rolling shutter's motions. Never change or remove what is in this folder."""

from pathlib import Path

import numpy as np

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import model_of
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.formats.motion import read_motion


def test_it_opens_and_means_what_it_did():
    lens = Camera("PINHOLE", (200, 100), (100, 100, 100, 50))
    poses = {"a.jpg": np.eye(3, 4), "b.jpg": np.column_stack([np.eye(3), (-4, 0, 0)])}
    model = model_of({name: PosedCamera(lens, pose) for name, pose in poses.items()})
    motions, _ = read_motion(Path(__file__).with_name("motion-v1.json"), model)
    assert [motions[name].readout for name in poses] == [0.02, None]
    given = GivenModel(model, motions)
    # The first point is on a row at the phase 0.4, and the second on a column at 0.25.
    pixels = given.cameras.project(np.arange(2), np.array([[0, 4, 10], [5, 0, 10]]) / given.unit)
    np.testing.assert_allclose(pixels, [[99.5 - 2 + 0.4, 89.5], [149.5, 49.5 - 0.25]], atol=0.02)
