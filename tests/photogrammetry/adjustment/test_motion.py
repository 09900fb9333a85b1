"""A rolling shutter's blocks and priors, which the solver knows nothing of, and their learned spreads."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import PosedCamera
from mvref.geometry.shutter import PhotoMotion, Shutter
from mvref.photogrammetry.adjustment.adjust import adjust, linearise
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.gauge import held_scale, keep_world
from mvref.photogrammetry.adjustment.motion import Motions, learn_spreads, motion_priors, path_velocities
from mvref.photogrammetry.adjustment.problem import Problem
from mvref.photogrammetry.adjustment.triangulation import triangulate
from mvref.threads import Threads
from tests.jacobians import assert_problem_jacobian
from tests.photogrammetry.adjustment.test_adjust import LENSES, NO_LOSS, poses_near, problem_of, rngs, scene

BLOCKS = Problem((Motions(),))


def rolling(cameras, rng, sigma=0.01):
    motions = [PhotoMotion(bool(image % 3), rng.normal(0, sigma, 9)) for image in range(len(cameras))]
    return replace(cameras, shutter=Shutter.of(cameras.sizes, motions))


def posed(rotation, centre):
    return PosedCamera(LENSES[0], np.column_stack([rotation, -rotation @ centre]))


def orbit(times):
    """At 0.3 radians a second, 5 away. In its own axes the camera turns about y, and moves along x."""
    rotations = Rotation.from_rotvec(np.outer(0.3 * times, (0, 1, 0))).as_matrix()
    return CameraSet.of([posed(rotation, rotation.T @ (0, 0, -5)) for rotation in rotations])


@settings(max_examples=3)
@given(rngs)
def test_jacobians_by_motions_readouts_poses_lenses_and_points(rng):
    cameras, tracks = scene(rng, frames=2, points=2)
    cameras, velocities = rolling(cameras, rng), rng.normal(size=(4, 6))
    velocities[0] = np.nan
    priors = tuple(motion_priors(cameras.shutter, velocities, 5.0).values())
    assert_problem_jacobian(
        cameras, tracks, problem_of(cameras, tracks) + BLOCKS + Problem(priors=priors), 2e-3
    )


@settings(max_examples=5)
@given(rngs)
def test_rays_are_the_inverse_of_projections_in_a_world_of_any_scale(rng):
    cameras, tracks = scene(rng)
    cameras = rolling(replace(cameras, cam_from_rig=np.tile(np.eye(3, 4), (6, 1, 1))), rng)
    tracks = replace(tracks, pixels=tracks.projections(cameras))
    assert np.abs(tracks.errors(replace(cameras, shutter=None))).max() > 0.3
    np.testing.assert_allclose(triangulate(cameras, tracks).points, tracks.points, atol=1e-4)
    larger, moved = keep_world(cameras, tracks, replace(cameras, frame_centres=3 * cameras.frame_centres))
    assert moved.errors(larger).max() < 1e-6


def test_a_path_gives_its_velocities_at_uneven_times_and_none_if_shuffled():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.3, 0.6, 20))
    cameras, wanted = orbit(times), np.tile([0, 0.3, 0, 1.5, 0, 0], (20, 1))
    np.testing.assert_allclose(path_velocities(cameras, np.arange(20), times, 5.0), wanted, atol=0.02)
    assert np.isnan(path_velocities(cameras, rng.permutation(20), times, 5.0)).all()


def test_the_end_of_a_lane_takes_the_velocity_of_its_lane():
    back = np.diag([-1.0, -1, 1])
    lanes = [posed(np.eye(3), (x, 0, 0)) for x in range(4)] + [posed(back, (3 - x, 2, 0)) for x in range(4)]
    cameras = CameraSet.of([*lanes, posed(np.eye(3), (0, 4, 0))])
    found = path_velocities(cameras, np.arange(9), np.arange(9.0), 5.0)
    np.testing.assert_allclose(found[:8], np.tile([0, 0, 0, 1, 0, 0], (8, 1)), atol=1e-9)
    assert np.isnan(found[8]).all()


@pytest.mark.parametrize(("readout", "shake"), [(0.02, 2e-3), (0.0, 0.0)])
def test_the_readout_and_the_spread_of_the_shake_are_learned(readout, shake):
    rng, times, noise = np.random.default_rng(1), 0.3 * np.arange(14), 0.005
    still = orbit(times)
    velocities = path_velocities(still, np.arange(14), times, 5.0)
    motions = np.pad(readout * velocities, [(0, 0), (0, 3)])
    motions[:, :3] += rng.normal(0, shake, (14, 3))
    start = replace(still, shutter=Shutter.still(still.sizes, np.ones(14, bool)))
    truth = replace(start, shutter=replace(start.shutter, motions=motions))
    point_of, image_of = np.indices((150, 14)).reshape(2, -1)
    tracks = Tracks.of(
        rng.uniform(-1.5, 1.5, (150, 3)), point_of, image_of, np.zeros((2100, 2)), np.full(2100, noise)
    )
    tracks = replace(tracks, pixels=rng.normal(tracks.projections(truth), noise))

    problem, priors = poses_near(still, 0.1, 0.5) + BLOCKS, motion_priors(start.shutter, velocities, 5.0)
    learned = learn_spreads(start, tracks, problem, priors, np.ones(len(priors)), NO_LOSS, 1.0, Threads())
    spreads = {name: 3e-3 * spread for name, spread in learned.spreads.items()}
    assert spreads["angular"] == pytest.approx(shake, rel=0.25, abs=1e-4) and spreads["linear"] < 4e-4
    found = adjust(start, tracks, problem + Problem(priors=learned.priors), NO_LOSS, Threads()).cameras
    assert found.shutter.trends[0, 0] == pytest.approx(readout, abs=1e-3)


def test_a_point_behind_its_cameras_adds_nothing():
    cameras, tracks = scene(rng := np.random.default_rng(0))
    tracks.points[0] = 0, 0, -50
    linear = linearise(rolling(cameras, rng), tracks, 2.0, (problem_of(cameras, tracks) + BLOCKS).blocks)
    assert np.isfinite(linear.by_image).all() and not linear.by_image[tracks.point_of == 0].any()


def test_a_prior_on_the_shifts_cannot_shrink_the_world():
    rng = np.random.default_rng(0)
    still, tracks = scene(rng, frames=4, points=30)
    still = CameraSet.of([still[image] for image in range(len(still))])  # no longer a rig
    cameras = rolling(still, rng)
    tracks = replace(tracks, pixels=tracks.projections(cameras), whitening=30 * tracks.whitening)
    priors = motion_priors(cameras.shutter, np.full((len(cameras), 6), np.nan), depth=0.05)
    problem = poses_near(cameras, 1, 100) + BLOCKS + Problem(priors=tuple(priors.values()))
    gauge = held_scale(cameras, tracks)
    free, held = (
        adjust(cameras, tracks, own, 2.0, Threads(), 30, 1e-6).cameras.centres.std(axis=0).sum()
        for own in (problem, problem + gauge)
    )
    assert free < 0.95 * held and held == pytest.approx(cameras.centres.std(axis=0).sum(), rel=0.01)
    assert_problem_jacobian(cameras, tracks, poses_near(cameras, 1, 1) + gauge)
