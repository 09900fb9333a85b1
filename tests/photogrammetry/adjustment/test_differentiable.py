import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import PosedCamera
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.adjustment.differentiable import adjustment_step
from tests.photogrammetry.sfm.scenes import camera

CAMERAS = [camera(angle) for angle in (0, -15, 10, 20)]
POSES = np.array([posed.cam_from_world for posed in CAMERAS])


def step(errors, whitening, points):
    arrays = errors, whitening, points, np.array([posed.camera.matrix for posed in CAMERAS]), POSES
    return adjustment_step(*(torch.as_tensor(values)[None] for values in arrays))


def projections(cameras, points):
    return np.stack([posed.project(points) for posed in cameras], axis=1)


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1).map(np.random.default_rng))
def test_it_finds_the_poses_that_the_observations_were_made_with(rng):
    points, turn, centres = rng.uniform(-1, 1, (40, 3)), rng.normal(0, 1e-4, 3), CameraSet.of(CAMERAS).centres
    shift = np.cross(centres[2] - centres[0], rng.normal(0, 1e-3, 3))  # which does not change the scale
    rotation, moved = Rotation.from_rotvec(turn).as_matrix() @ CAMERAS[2].rotation, list(CAMERAS)
    moved[2] = PosedCamera(CAMERAS[2].camera, np.column_stack([rotation, -rotation @ (centres[2] + shift)]))
    errors = projections(moved, rng.normal(points, 1e-4)) - projections(CAMERAS, points)
    whitening = rng.normal(np.eye(2), 0.2, (40, 4, 2, 2)) * (rng.random((40, 4, 1, 1)) < 0.9)

    found = step(errors, whitening, points)
    depth = np.median([posed.to_camera(points)[:, 2] for posed in CAMERAS])
    np.testing.assert_allclose(found.rotations[0], [0, np.linalg.norm(turn), 0], atol=5e-6, rtol=0.03)
    np.testing.assert_allclose(
        found.positions[0], [0, np.linalg.norm(shift) / depth, 0], atol=5e-6, rtol=0.05
    )


def test_the_gradient_asks_for_less_weight_on_biased_observations():
    rng = np.random.default_rng(0)
    errors, weights = rng.normal(0, 0.02, (60, 4, 2)), torch.ones(60, 4, 1, 1, requires_grad=True)
    errors[:15, 1] += (0, 0.1)
    found = step(errors, weights * torch.eye(2), rng.uniform(-1, 1, (60, 3)))
    (found.rotations + found.positions).sum().backward()
    assert weights.grad[:15, 1].mean() > 3 * weights.grad[15:, 1].mean().abs()
