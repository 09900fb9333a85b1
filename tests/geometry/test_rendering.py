import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.rendering.tracing import Solid, Surface, render
from mvref.geometry.shutter import PhotoMotion, Shutter

CAMERAS = [
    Camera("PINHOLE", (160, 120), (150, 140, 82, 57)),
    Camera("OPENCV", (160, 120), (150, 150, 80, 60, -0.15, 0.03, 0.002, -0.001)),
    Camera("OPENCV_FISHEYE", (160, 120), (90, 90, 80, 60, 0.02, 0, 0, 0)),
    Camera("EQUIRECTANGULAR", (600, 300), (600, 300)),
]
POSE = np.column_stack([Rotation.from_rotvec([0.1, -0.2, 0.05]).as_matrix(), (0.1, 0.2, 4)])
SPOT = np.array([1.2, -0.7, 0.3])


def spot():
    """A small plate with a Gaussian blob at `SPOT`."""
    profile = np.exp(-((np.arange(64) - 32) ** 2) / 72)
    texture = np.rint(255 * np.outer(profile, profile)).astype(np.uint8)[..., None].repeat(3, axis=2)
    return Surface.placed(texture, SPOT, np.zeros(3), 0.01)


def centroid(image):
    weights = image[..., 0] / image[..., 0].sum()
    return (np.indices(weights.shape) * weights).sum(axis=(1, 2))[::-1]


@pytest.mark.parametrize("camera", CAMERAS, ids=lambda camera: camera.model)
def test_a_point_is_drawn_where_the_camera_projects_it(camera):
    posed = PosedCamera(camera, POSE)
    assert centroid(render([spot()], posed).image) == pytest.approx(posed.project(SPOT[None])[0], abs=0.06)


@pytest.mark.parametrize("by_rows", [True, False])
def test_a_rolling_shutter_is_the_one_that_the_adjustment_models(by_rows):
    posed = PosedCamera(CAMERAS[1], POSE)
    motion = PhotoMotion(by_rows, np.array([0.05, 0.08, 0.03, 0.2, -0.3, 0.1, 0.04, -0.03, 0.02]))
    shutter = Shutter.of([posed.camera.size], [motion])
    local = shutter.exposed(np.zeros(1, int), posed.to_camera(SPOT[None]), posed.camera.project)
    expected = posed.camera.project(local)[0]
    assert np.linalg.norm(expected - posed.project(SPOT[None])[0]) > 1
    assert centroid(render([spot()], posed, motion).image) == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("camera", CAMERAS, ids=lambda camera: camera.model)
def test_every_ray_through_a_ball_gets_its_depth(camera):
    posed = PosedCamera(camera, POSE)
    ball = Solid(SPOT, 0.8 * np.eye(3), np.zeros((2, 2, 3), np.uint8), np.ones(2), 0, 1, np.eye(3))
    depth = render([ball], posed).depth.ravel()
    rays = camera.rays(np.indices(camera.size[::-1])[::-1].reshape(2, -1).T)
    centre = posed.to_camera(SPOT)
    offsets = np.linalg.norm(np.cross(rays, centre), axis=1) / np.linalg.norm(rays, axis=1)
    assert np.array_equal(depth > 0, (offsets < 0.8) & (rays @ centre > 0))
    assert np.linalg.norm((depth[:, None] * rays - centre)[depth > 0], axis=1) == pytest.approx(0.8, abs=1e-4)
