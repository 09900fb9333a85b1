import cv2
import numpy as np
import pytest

import mvref
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import posed_cameras
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.capture.field_of_view import find_rim
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.fixed import with_fixed_parts_hidden
from mvref.threads import Threads
from tests.photogrammetry.check.cases import TRUTH, model_of, photos, turned
from tests.photogrammetry.sfm.scenes import photo


def found_mask(images):
    return with_fixed_parts_hidden(Masks(ImageSet(images)), Threads()).read(next(iter(images)))


def with_bonnet():
    images = photos()
    for image in images.values():
        image[150:] = photo(0, seed=2)[60:150]
    return images


def test_a_bonnet_and_a_date_stamp_are_found():
    images = with_bonnet()
    for number, image in enumerate(images.values()):
        cv2.putText(
            image, f"2024/05/17 9:4{number}", (10, 30), cv2.FONT_HERSHEY_SIMPLEX, 0.7, (255, 160, 0), 2
        )
    mask = found_mask(images)
    assert mask[155:].mean() < 0.05 and mask[17:29, 15:140].mean() < 0.2 and mask[45:135].mean() > 0.97


@pytest.mark.parametrize("step", [0, 0.1, 1, 6])
def test_nothing_is_fixed_in_a_plain_capture_however_little_the_camera_moves(step):
    assert found_mask({f"{number}.png": photo(step * number) for number in range(5)}) is None


def test_lines_along_the_motion_are_not_fixed_parts():
    images = photos()
    for image in images.values():
        image[150:] = photo(0, seed=2)[60:150, 100:101]
    assert found_mask(images) is None


def test_refine_ignores_a_fixed_part_says_so_and_writes_masks(tmp_path):
    result = mvref.refine_model(
        with_bonnet(), model_of(turned(TRUTH, 0.5)), tmp_path / "out", intrinsics="fixed"
    )
    assert pose_errors(posed_cameras(result.model), TRUTH).rotation_deg < 0.04
    assert "stays fixed" in result.summary() and result.check.verdict == "good"
    mask = cv2.imread(str(tmp_path / "out/masks/3.png.png"), cv2.IMREAD_GRAYSCALE)
    assert mask.shape == (240, 320) and np.mean(mask[155:]) < 13 and np.mean(mask[:135]) > 245


def panoramas():
    """Of a world that changes entirely. Mirroring makes their sides meet."""
    halves = [photo(0, seed=seed)[40:200, 80:240] for seed in range(5)]
    return {f"{n}.png": np.roll(np.hstack([h, h[:, ::-1]]), 50 * n, axis=1) for n, h in enumerate(halves)}


def test_a_plain_disc_at_the_foot_of_360_degree_photos_is_found():
    images = panoramas()
    assert found_mask(images) is None
    for image in images.values():
        image[135:] = 5
    mask = found_mask(images)
    assert not mask[136:].any() and mask[:120].all()


def test_a_fisheyes_rim_is_found_but_not_the_black_about_an_object():
    radii = np.hypot(*(np.indices((240, 320)) - np.reshape([121, 157], (2, 1, 1))))[..., None]
    mask = found_mask({name: image * (radii < 140) for name, image in photos().items()})
    assert not mask[radii[..., 0] > 139].any() and mask[radii[..., 0] < 133].all()
    assert not find_rim([image[..., 1] * (radii[..., 0] < 70) for image in photos().values()]).any()
