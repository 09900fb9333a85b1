"""The bundle adjustment, against numerical derivatives, plain linear algebra and Ceres."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.transform import Rotation

from mvref.colmap_api import ceres_options, pycolmap
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.photogrammetry.adjustment import adjust as solver
from mvref.photogrammetry.adjustment.adjust import adjust, fit_points, residuals, track_costs
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, unit
from mvref.photogrammetry.adjustment.gauge import keep_world
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.adjustment.problem import Extrinsics, Poses, Prior, Problem, diagonal
from mvref.photogrammetry.adjustment.triangulation import ray_errors, triangulate
from mvref.photogrammetry.refine.intrinsics import Calibration
from mvref.threads import Threads
from tests.jacobians import assert_problem_jacobian, problem_jacobian, problem_residuals

rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)
LENSES = (
    Camera("OPENCV", (640, 480), (500, 510, 320, 240, -0.1, 0.02, 1e-3, 0)),
    Camera("OPENCV_FISHEYE", (640, 480), (300, 300, 320, 240, 0.05, 0, 0, 0)),
)
NO_LOSS = 1e6


def scene(rng, frames=3, points=8, noise=0.5):
    """A rig of two different lenses, and points that all its photos show."""
    mount = np.column_stack([Rotation.from_rotvec(rng.normal(0, 0.1, 3)).as_matrix(), rng.normal(0, 0.2, 3)])
    cameras = CameraSet(
        LENSES,
        np.tile([0, 1], frames),
        np.repeat(np.arange(frames), 2),
        np.tile([np.eye(3, 4), mount], (frames, 1, 1)),
        Rotation.from_rotvec(rng.normal(0, 0.1, (frames, 3))).as_matrix(),
        rng.normal((0, 0, -5), (1, 1, 0.3), (frames, 3)),
        sensor_of=np.tile([-1, 0], frames),
    )
    point_of, image_of = np.indices((points, 2 * frames)).reshape(2, -1)
    whitening = np.eye(2) + rng.normal(0, 0.2, (len(point_of), 2, 2))
    tracks = Tracks(
        rng.uniform(-1, 1, (points, 3)), point_of, image_of, np.empty((len(point_of), 2)), whitening
    )
    return cameras, replace(tracks, pixels=rng.normal(tracks.projections(cameras), noise))


def poses_near(cameras, rotation, position):
    weights = np.tile(1 / np.repeat([rotation, position], 3), len(cameras.frame_centres))
    return Problem((Poses(),), (Poses.prior(cameras, diagonal(weights)),))


def problem_of(cameras, tracks, *terms):
    calibration = Calibration(cameras, frozenset({"focal", "radial", *terms}))
    return poses_near(cameras, 0.1, 0.5) + replace(calibration, mode="all").problem(cameras, tracks, 10.0)


@settings(max_examples=5)
@given(rngs)
def test_jacobians_by_poses_rig_intrinsics_and_points(rng):
    cameras, tracks = scene(rng, frames=2, points=3)
    assert_problem_jacobian(cameras, tracks, problem_of(cameras, tracks, "rig", "centre", "radial3"))


@settings(max_examples=5)
@given(rngs, st.integers(1, 3))
def test_a_step_is_that_of_the_whole_normal_equations(rng, threads):
    cameras, tracks = scene(rng)
    tracks = tracks.select(rng.random(len(tracks.pixels)) < 0.9, least=4)
    problem = problem_of(cameras, tracks)
    jacobian, stepped = problem_jacobian(cameras, tracks, problem)
    wanted, points = stepped(-np.linalg.lstsq(jacobian, problem_residuals(cameras, tracks, problem))[0])

    found, moved, summary = adjust(cameras, tracks, problem, NO_LOSS, Threads(threads), iterations=1)
    np.testing.assert_allclose(moved.projections(found), points.projections(wanted), atol=0.01)
    assert (summary.termination, len(summary.costs)) == ("iteration limit", 2)


def test_a_prior_that_the_solver_never_heard_of_fixes_the_gauge():
    cameras, tracks = scene(np.random.default_rng(0), frames=4, points=12, noise=0)
    weights = 1e3 * sparse.eye_array(24, format="csr")[[3, 4, 5, 9, 10, 11, 15, 16, 17]]
    gps = Prior(
        Poses,
        weights,
        lambda now: np.pad(now.frame_centres - cameras.frame_centres, [(0, 0), (3, 0)]).ravel(),
    )
    problem = Problem((Poses(),), (gps,))
    shifted = (
        replace(cameras, frame_centres=cameras.frame_centres + 0.2),
        replace(tracks, points=tracks.points + 0.2),
    )
    assert_problem_jacobian(*shifted, problem)
    found, moved, _ = adjust(*shifted, problem, NO_LOSS, Threads(), iterations=20)
    np.testing.assert_allclose(found.cam_from_world, cameras.cam_from_world, atol=1e-6)
    assert np.abs(residuals(found, moved)).max() < 1e-4


@pytest.mark.parametrize("dense_share", [0.0, 3.0])
def test_the_optimum_is_that_of_ceres(monkeypatch, dense_share):
    monkeypatch.setattr(solver, "_DENSE_SHARE", dense_share)
    pycolmap.set_random_seed(0)
    sizes = {"num_rigs": 2, "num_cameras_per_rig": 2, "num_frames_per_rig": 3, "num_points3D": 60}
    model = pycolmap.synthesize_dataset(pycolmap.SyntheticDatasetOptions(**sizes))
    pycolmap.synthesize_noise(pycolmap.SyntheticNoiseOptions(point2D_stddev=0.7), model)
    start = GivenModel(model)
    problem = poses_near(start.cameras, 100.0, 100.0)
    *ours, summary = adjust(start.cameras, start.tracks(), problem, 1.0, Threads(), 100, tolerance=1e-9)

    options = pycolmap.BundleAdjustmentOptions(
        refine_focal_length=False,
        refine_extra_params=False,
        refine_sensor_from_rig=False,
        print_summary=False,
    )
    ceres_options(options).loss_function_type = pycolmap.LossFunctionType.CAUCHY
    config = pycolmap.BundleAdjustmentConfig()
    for image_id in model.reg_image_ids():
        config.add_image(image_id)
    pycolmap.create_default_bundle_adjuster(options, config, model).solve()
    theirs = GivenModel(model)
    theirs = theirs.cameras, theirs.tracks()

    costs = [track_costs(*found, 1.0).sum() for found in ((start.cameras, start.tracks()), ours, theirs)]
    assert costs[1] < 0.9 * costs[0] and costs[1] == pytest.approx(costs[2], rel=1e-4)
    assert summary.termination == "converged" and (np.diff(summary.costs) < 0).all()
    assert [summary.costs[0], summary.costs[-1]] == pytest.approx(costs[:2], rel=1e-4)


@settings(max_examples=10)
@given(rngs)
def test_exact_rays_give_their_points_back(rng):
    cameras, tracks = scene(rng, noise=0)
    np.testing.assert_allclose(triangulate(cameras, tracks).points, tracks.points, atol=1e-5)
    nudged = replace(tracks, points=rng.normal(tracks.points, 0.05))
    np.testing.assert_allclose(fit_points(cameras, nudged, NO_LOSS).points, tracks.points, atol=1e-5)


def test_a_point_behind_its_cameras_spoils_nothing():
    cameras, tracks = scene(np.random.default_rng(0), points=20, noise=0)
    tracks.points[0] = 0, 0, -50
    rough = replace(cameras, frame_centres=cameras.frame_centres + 0.01 * np.eye(3))
    found, moved, _ = adjust(rough, tracks, problem_of(cameras, tracks), 2.0, Threads(), 20, tolerance=1e-9)
    assert moved.errors(found)[moved.point_of > 0].max() < 0.01


def test_rays_that_meet_only_behind_the_cameras_miss():
    left, right = np.array([[[0.1, 0, 1]], [[-0.1, 0, 1]]]) / np.hypot(0.1, 1)
    assert ray_errors(left, right, np.array([1.0, 0, 0])) == pytest.approx(0)
    assert ray_errors(right, left, np.array([1.0, 0, 0])) == pytest.approx(2 * np.arctan(0.1))


@settings(max_examples=10)
@given(rngs, st.booleans())
def test_any_similarity_is_undone_even_for_cameras_on_a_line(rng, on_a_line):
    rigs, tracks = scene(rng, frames=5)
    centres = rigs.frame_centres * ((1, 0, 0) if on_a_line else 1)
    cameras = replace(rigs, cam_from_rig=np.tile(np.eye(3, 4), (10, 1, 1)), frame_centres=centres)
    rotation, scale, offset = (
        Rotation.random(random_state=rng).as_matrix(),
        rng.uniform(0.5, 2),
        rng.normal(size=3),
    )
    moved = replace(
        cameras,
        frame_rotations=cameras.frame_rotations @ rotation.T,
        frame_centres=scale * centres @ rotation.T + offset,
    )
    back, points = keep_world(
        moved, replace(tracks, points=scale * tracks.points @ rotation.T + offset), cameras
    )
    np.testing.assert_allclose(back.cam_from_world, cameras.cam_from_world, atol=1e-7)
    np.testing.assert_allclose(points.points, tracks.points, atol=1e-7)


def test_a_rough_rig_is_calibrated_and_stays_rigid():
    cameras, tracks = scene(np.random.default_rng(0), frames=5, points=40, noise=0)
    rough = Extrinsics().stepped(cameras, np.array([0.03, -0.02, 0.01, 0.05, 0, -0.05]))
    problem = poses_near(cameras, 1e-3, 1e-3) + Calibration(rough, frozenset({"rig"}), "fixed").problem(
        rough, tracks, 0.01
    )
    found = adjust(rough, tracks, problem, NO_LOSS, Threads(), 20, 1e-9).cameras
    np.testing.assert_allclose(found.cam_from_rig, cameras.cam_from_rig, atol=1e-4)
    assert len(np.unique(found.cam_from_rig, axis=0)) == 2


@pytest.mark.parametrize(
    "camera",
    [Camera("EQUIRECTANGULAR", (1000, 500), (1000, 500)), Camera.centred("OPENCV_FISHEYE", (800, 800), 220)],
    ids=["sphere", "fisheye of 208 degrees"],
)
def test_points_behind_the_cameras_and_on_the_seam_and_the_poles_serve_as_any_other(camera):
    rng = np.random.default_rng(0)
    true = CameraSet.of([PosedCamera(camera, np.c_[np.eye(3), rng.normal(0, 0.3, 3)]) for _ in range(4)])
    special = [[0, 0, -4], [0, 4, 0], [0, -4, 0]] - true.cam_from_world[0, :, 3]
    points = np.vstack([special + 1e-6, 4 * unit(rng.normal(size=(200, 3)))])
    point_of, image_of = np.indices((len(points), 4)).reshape(2, -1)
    tracks = Tracks.of(points, point_of, image_of, np.empty((len(point_of), 2)), np.ones(len(point_of)))
    tracks = replace(tracks, pixels=tracks.projections(true))
    tracks = tracks.select(camera.shows(tracks.pixels, -0.5))
    assert (tracks.local_points(true)[:, 2] < 0).sum() > 30
    rough = Poses().stepped(true, rng.normal(0, 0.01, 24))
    found, moved, _ = adjust(
        rough, triangulate(rough, tracks), poses_near(true, 1, 1), 5.0, Threads(), 30, 1e-9
    )
    assert np.sort(moved.errors(found))[-3] < 1e-3  # at a pole itself, x means nothing
    np.testing.assert_allclose(
        keep_world(found, moved, true)[0].cam_from_world, true.cam_from_world, atol=1e-5
    )
    across = true.differences(np.array([0]), np.array([[0.0, 9]]), np.array([[999.0, 9]]))[0, 0]
    assert across == (1 if camera.is_spherical else -999)
