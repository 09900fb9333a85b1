"""360-degree cameras, fisheyes, rigs and known intrinsics, from the photos to the dataset."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mvref
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import pose_errors
from mvref.geometry.rendering.scenes import procedural_textures
from mvref.geometry.rendering.tracing import Surface, render
from mvref.io.colmap.model import model_of, posed_cameras, read_model
from tests.io.samples import write_images

pytestmark = pytest.mark.slow
FISHEYE = Camera("RADIAL_FISHEYE", (288, 288), (82, 144, 144, 0.005, 0))  # 195 degrees within its rim


@cache
def room():
    rotations = Rotation.from_euler(
        "xy", [(0, 0), (0, 90), (0, 180), (0, 270), (90, 0), (-90, 0)], degrees=True
    )
    textures = procedural_textures(np.random.default_rng(0), 6, 256)
    return [
        Surface.placed(texture, rotation.apply([0, 0, 3]), rotation.as_rotvec(), 0.025, endless=True)
        for texture, rotation in zip(textures, rotations, strict=True)
    ]


def walk(folder, camera, yaws=(0,), frames=5, step=0.3):
    """Write the photos of a rig with these directions, and return their true cameras."""
    rng, truth = np.random.default_rng(0), {}
    for frame in range(frames):
        rig, centre = (
            Rotation.from_rotvec(rng.normal(0, step / 2, 3)),
            step * (rng.normal(0, 0.5, 3) + frame - 2),
        )
        for yaw in yaws:
            rotation = (Rotation.from_euler("y", yaw, degrees=True) * rig).as_matrix()
            truth[f"{yaw}/{frame}.png"] = PosedCamera(camera, np.column_stack([rotation, -rotation @ centre]))
    radii = np.hypot(*(np.indices(camera.size[::-1]) - 143.5))[..., None]
    lit = radii < (142 if camera.is_fisheye else np.inf)
    write_images(folder, {name: render(room(), posed).image * lit for name, posed in truth.items()})
    return truth


def assert_is_right(result, truth, degrees=0.1):
    errors = pose_errors(posed_cameras(result.model), truth)
    assert len(errors.names) == len(truth) and errors.rotation_deg < degrees and result.verdict == "good"


def test_a_dual_fisheye_camera_is_recognised_masked_and_held_rigid(tmp_path):
    truth = walk(tmp_path / "photos", FISHEYE, yaws=(0, 180))
    assert_is_right(
        result := mvref.reconstruct(tmp_path / "photos", tmp_path / "out", camera="rig", threads=1), truth
    )
    assert (result.model.num_rigs(), result.model.num_frames()) == (1, 5)
    for camera in map(Camera.from_colmap, result.model.cameras.values()):
        assert camera.is_fisheye and camera.focal_length == pytest.approx(82, rel=0.01)
    assert (tmp_path / "out/fixed-masks/0/0.png.png").exists()
    assert read_model(tmp_path / "out/dataset").num_images() > 5 * len(truth)


def test_colmap_can_project_every_observation_of_a_refined_wide_fisheye(tmp_path):
    truth = walk(tmp_path, FISHEYE)
    model = mvref.refine_model(tmp_path, model_of(disturbed(truth, 0.3)), intrinsics="fixed", threads=1).model
    model.update_point_3d_errors()
    assert model.num_points3D() > 100 and model.compute_mean_reprojection_error() < 0.5


def test_a_fisheye_rig_that_stands_still_is_told_to_move(tmp_path):
    walk(tmp_path / "photos", FISHEYE, yaws=(0, 180), frames=2, step=0)
    with pytest.raises(InputError, match="stood still"):
        mvref.reconstruct(tmp_path / "photos", tmp_path / "out", threads=1)


def test_360_degree_photos_need_no_flag(tmp_path):
    truth = walk(tmp_path / "photos", Camera("EQUIRECTANGULAR", (512, 256), (512, 256)), frames=4)
    assert_is_right(result := mvref.reconstruct(tmp_path / "photos", tmp_path / "out", threads=1), truth)
    tracks = (point.track.elements for point in result.model.points3D.values())
    columns = ([result.model.images[e.image_id].points2D[e.point2D_idx].xy[0] for e in t] for t in tracks)
    assert sum(np.ptp(xs) > 400 for xs in columns) > 5  # they cross the seam
    assert read_model(tmp_path / "out/dataset").num_images() == 6 * len(truth)


def test_a_calibration_is_rescaled_and_held(tmp_path):
    camera = Camera("OPENCV", (320, 240), (200, 202, 163, 118, -0.125, 0.03125, 0, 0))
    truth = walk(tmp_path / "photos", camera, frames=4)
    (path := tmp_path / "cameras.txt").write_text("1 OPENCV 640 480 400 404 326 236 -0.125 0.03125 0 0\n")
    result = mvref.reconstruct(tmp_path / "photos", tmp_path / "out", calibration=path, threads=1)
    assert_is_right(result, truth)
    assert [*map(Camera.from_colmap, result.model.cameras.values())] == [camera]


def test_an_asteroid_through_a_very_long_lens(tmp_path, real_data):
    result = mvref.reconstruct(real_data / "hard/vesta/images", tmp_path, focal=10718, threads=1)
    assert_is_right(result, posed_cameras(read_model(real_data / "hard/vesta/truth")))
    assert [camera.mean_focal_length() for camera in result.model.cameras.values()] == [10718]
