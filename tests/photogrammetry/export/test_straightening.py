"""Straightening, against the renderer's photo with a global shutter."""

import cv2
import numpy as np
import pytest

from mvref.geometry.shutter import PhotoMotion
from mvref.photogrammetry.export.straightening import Straightening
from tests.photogrammetry.sfm.scenes import SIZE, camera, view


@pytest.mark.parametrize("by_rows", [True, False])
def test_a_straightened_photo_is_that_of_a_global_shutter(by_rows):
    motion = PhotoMotion(by_rows, np.array([0.01, -0.02, 0.01, 0.1, 0.05, -0.05, 0.01, 0.01, 0]))
    lens, wanted, photo = camera(5).camera, view(camera(5)), view(camera(5), motion).image
    pixels = np.mgrid[: SIZE[1], : SIZE[0]][::-1].reshape(2, -1).T.astype(float)
    rays = lens.unproject(pixels)
    straightening = Straightening(lens, motion, (rays * wanted.depth.reshape(-1, 1))[::37])
    found = straightening.project(rays)
    straight = cv2.remap(photo, found.reshape(*SIZE[::-1], 2).astype(np.float32), None, cv2.INTER_CUBIC)

    before, after = (
        np.abs(image - wanted.image.astype(float))[12:-12, 12:-12].mean() for image in (photo, straight)
    )
    assert after < 3 and after < before / 5
    assert np.median(np.abs(lens.project(straightening.rays(found)) - pixels)) < 0.01
