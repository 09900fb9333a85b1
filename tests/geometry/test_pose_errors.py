from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.pose_errors import pose_errors

LENS = Camera("SIMPLE_PINHOLE", (640, 480), (500.0, 320.0, 240.0))
seeds = st.integers(0, 2**32 - 1)


def cameras(rotations, centres):
    return {
        f"{index}.png": PosedCamera(LENS, np.c_[rotation, -rotation @ centre])
        for index, (rotation, centre) in enumerate(zip(rotations.as_matrix(), centres, strict=True))
    }


def random_poses(rng, count=8):
    return Rotation.from_quat(rng.normal(size=(count, 4))), rng.normal(size=(count, 3))


@given(seeds)
def test_errors_are_those_of_scipy_and_colmap_in_any_world(seed):
    rng = np.random.default_rng(seed)
    true_rotations, true_centres = random_poses(rng)
    rotations = Rotation.from_rotvec(rng.normal(0, 0.005, (8, 3))) * true_rotations
    centres = true_centres + rng.normal(0, 0.01, (8, 3))
    truth, world = cameras(true_rotations, true_centres), Rotation.from_quat(rng.normal(size=4))
    errors = pose_errors(cameras(rotations * world.inv(), 7 * world.apply(centres) + 3), truth)

    differences = true_rotations.inv() * rotations
    assert errors.rotations == pytest.approx(np.degrees((differences * differences.mean().inv()).magnitude()))
    aligned = pycolmap.estimate_sim3d(centres, true_centres) * centres
    assert errors.positions == pytest.approx(np.linalg.norm(aligned - true_centres, axis=1))
    assert errors.auc == pytest.approx(pose_errors(cameras(rotations, centres), truth).auc)


def test_centres_near_a_line_do_not_spoil_the_rotations():
    rng = np.random.default_rng(0)
    rotations, _ = random_poses(rng)
    line = np.outer(np.arange(8), [1, 0, 0])
    errors = pose_errors(cameras(rotations, line + rng.normal(0, 1e-3, (8, 3))), cameras(rotations, line))
    assert errors.rotation_deg < 1e-9
    assert 1e-4 < errors.position < 3e-3


def test_auc_counts_wrong_and_missing_pairs():
    centres = np.outer(np.arange(5), [1.0, 0, 0])
    truth = cameras(Rotation.identity(5), centres)
    found = cameras(Rotation.from_rotvec(np.outer([2, 0, 0, 0], [1, 0, 0]), degrees=True), centres[:4])
    # Of ten pairs three are exact, three are off by two degrees, and four lack an image.
    assert pose_errors(found, truth).auc == pytest.approx({1: 30, 3: 40, 5: 48})


def test_baselines_that_point_backwards_or_vanish_are_wrong():
    rotations, centres = random_poses(np.random.default_rng(0))
    truth = cameras(rotations, centres)
    assert pose_errors(cameras(rotations, -centres), truth).auc[5] == 0
    assert pose_errors(cameras(rotations, 0 * centres), truth).auc[5] == 0
    panorama = cameras(rotations, 0 * centres + 1)
    assert pose_errors(panorama, panorama).auc[1] == pytest.approx(100)


def test_focal_lengths_are_compared_at_one_image_size():
    truth = cameras(*random_poses(np.random.default_rng(0)))
    halved = Camera("SIMPLE_PINHOLE", (320, 240), (255.0, 160.0, 120.0))
    found = {name: replace(view, camera=halved) for name, view in truth.items()}
    assert pose_errors(found, truth).focal_percent == pytest.approx(2)


def test_two_cameras_are_too_few():
    truth = cameras(*random_poses(np.random.default_rng(0), 2))
    with pytest.raises(ValueError, match="3 images in common"):
        pose_errors(truth, truth)
