"""The bundle adjustment, against numerical derivatives, plain linear algebra and Ceres."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.transform import Rotation

from mvref.colmap_api import ceres_options, pycolmap
from mvref.geometry.cameras import Camera
from mvref.photogrammetry.adjustment import adjust as solver
from mvref.photogrammetry.adjustment.adjust import adjust, fit_points, residuals, track_costs
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.gauge import keep_world
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.adjustment.problem import Lenses, Points, PosePrior, Poses, Problem, Residuals
from mvref.photogrammetry.adjustment.triangulation import ray_misses, triangulate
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
    )
    point_of, image_of = np.indices((points, 2 * frames)).reshape(2, -1)
    whitening = np.eye(2) + rng.normal(0, 0.2, (len(point_of), 2, 2))
    tracks = Tracks(
        rng.uniform(-1, 1, (points, 3)), point_of, image_of, np.empty((len(point_of), 2)), whitening
    )
    return cameras, replace(tracks, pixels=rng.normal(tracks.projections(cameras), noise))


def poses_near(cameras, rotation, position):
    return Problem((Poses(),), (PosePrior(cameras, rotation, position, np.ones(len(cameras.frame_centres))),))


def problem_of(cameras):
    lenses = Lenses(Calibration(cameras.lenses, cameras.lens_of, frozenset({"focal", "radial"})).free)
    return poses_near(cameras, 0.1, 0.5) + Problem((lenses,), (lenses,))


@dataclass
class Surveyed:
    """A prior of the test's own: GPS for the frames' centres, or control points."""

    block: type
    rows: np.ndarray
    positions: np.ndarray
    sigma: float = 1e-3

    def residuals(self, cameras, tracks):
        now, width = (tracks.points, 3) if self.block is Points else (cameras.frame_centres, 6)
        columns = (width * self.rows[:, None] + np.arange(width - 3, width)).ravel()
        jacobian = sparse.eye_array(width * len(now), format="csr")[columns] / self.sigma
        return Residuals((now[self.rows] - self.positions).ravel() / self.sigma, {self.block: jacobian})


@settings(max_examples=5)
@given(rngs)
def test_jacobians_by_rig_poses_lenses_and_points(rng):
    cameras, tracks = scene(rng, frames=2, points=3)
    assert_problem_jacobian(cameras, tracks, problem_of(cameras))


@settings(max_examples=5)
@given(rngs, st.integers(1, 3))
def test_a_step_is_that_of_the_whole_normal_equations(rng, threads):
    cameras, tracks = scene(rng)
    tracks = tracks.select(rng.random(len(tracks.pixels)) < 0.9, least=4)
    control = Surveyed(Points, np.array([1]), tracks.points[1] + 0.01, 0.01)
    problem = problem_of(cameras) + Problem(priors=(control,))
    jacobian, stepped = problem_jacobian(cameras, tracks, problem)
    wanted, points = stepped(-np.linalg.lstsq(jacobian, problem_residuals(cameras, tracks, problem))[0])

    found, moved, summary = adjust(cameras, tracks, problem, NO_LOSS, Threads(threads), iterations=1)
    np.testing.assert_allclose(moved.projections(found), points.projections(wanted), atol=0.01)
    assert (summary.termination, len(summary.costs)) == ("iteration limit", 2)


@pytest.mark.parametrize("block", [Poses, Points], ids=["GPS", "control points"])
def test_a_prior_that_the_solver_never_heard_of_fixes_the_gauge(block):
    cameras, tracks = scene(np.random.default_rng(0), frames=4, points=12, noise=0)
    rows = np.arange(3)
    problem = Problem(
        (Poses(),),
        (Surveyed(block, rows, (tracks.points if block is Points else cameras.frame_centres)[rows]),),
    )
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
    found, moved, _ = adjust(rough, tracks, problem_of(cameras), 2.0, Threads(), 20, tolerance=1e-9)
    assert moved.errors(found)[moved.point_of > 0].max() < 0.01


def test_rays_that_meet_only_behind_the_cameras_miss():
    left, right = np.array([[[0.1, 0, 1]], [[-0.1, 0, 1]]]) / np.hypot(0.1, 1)
    assert ray_misses(left, right, np.array([1.0, 0, 0])) == pytest.approx(0)
    assert ray_misses(right, left, np.array([1.0, 0, 0])) == pytest.approx(2 * np.arctan(0.1))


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
