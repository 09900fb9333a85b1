import cv2
import numpy as np
import pytest

from mvref.errors import InputError
from mvref.geometry.camera_models import TERMS
from mvref.geometry.cameras import Camera
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.sfm.guesses import guess_cameras, held_terms
from mvref.photogrammetry.sfm.options import ReconstructOptions


def guessed(pictures, **options):
    photos = ImageSet({f"{number}.png": picture.astype(np.uint8) for number, picture in enumerate(pictures)})
    return Camera.from_colmap(guess_cameras(photos, ReconstructOptions(**options))["0.png"])


def textures():
    """Three of 256 x 128, which go on round their sides."""
    noise = np.tile(np.random.default_rng(0).normal(0, 400, (3, 128, 256)), 3)
    return np.array([128 + cv2.GaussianBlur(each, (0, 0), 4)[:, 256:512] for each in noise]).clip(30, 255)


def test_only_photos_whose_sides_meet_show_360_degrees():
    assert guessed(textures()).is_spherical
    assert not guessed(textures()[:, :100, :200]).is_spherical
    assert not guessed(np.pad(textures()[..., 8:-8], ((0, 0), (0, 0), (8, 8)))).is_spherical  # between bars
    assert not guessed(textures(), camera_model="PINHOLE").is_spherical


def test_two_fisheyes_side_by_side_are_refused_with_a_remedy():
    circle = np.hypot(*(np.indices((128, 128)) - 63.5)) < 62
    with pytest.raises(InputError, match=r"side by side.*--camera rig"):
        guessed(textures() * np.tile(circle, 2))


def test_a_focal_length_is_held_and_a_calibration_wholly(tmp_path):
    pictures = textures()[:, :96, :128]
    assert guessed(pictures, focal=1300) == Camera("SIMPLE_PINHOLE", (128, 96), (1300, 64, 48))
    with pytest.raises(InputError, match="cannot be in pixels"):
        guessed(pictures, focal=4.2)
    (path := tmp_path / "cameras.txt").write_text("7 SIMPLE_RADIAL 256 192 200 130 96 -0.1\n")
    assert guessed(pictures, calibration=path) == Camera("SIMPLE_RADIAL", (128, 96), (100, 65, 48, -0.1))
    assert held_terms(ReconstructOptions(focal=900)) == {"focal", "aspect"}
    assert held_terms(ReconstructOptions(calibration=path)) == TERMS.keys()
    assert not held_terms(ReconstructOptions(calibration=path, intrinsics="auto"))
