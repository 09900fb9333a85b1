from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.photogrammetry.adjustment.adjust import adjust
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.gauge import free_poses
from mvref.photogrammetry.adjustment.problem import Poses, PositionPrior
from mvref.photogrammetry.adjustment.triangulation import triangulate
from mvref.photogrammetry.geometry.survey import fit_positions
from mvref.photogrammetry.refine.geotags import with_positions
from mvref.threads import Threads
from tests.jacobians import assert_jacobian

LENS = Camera("SIMPLE_RADIAL", (1000, 750), (800, 500, 375, 0.0))


@pytest.fixture(scope="module")
def survey():
    """Flat ground from 50 m; and its cameras and tracks once they are bent to fit a wrong distortion."""
    rng, centres = (
        np.random.default_rng(0),
        np.insert(np.mgrid[:8, :8].reshape(2, -1).T * 18.0, 2, -50, axis=1),
    )
    turns = Rotation.from_rotvec(rng.normal(0, 0.002, (64, 3))).as_matrix()
    true = CameraSet.of(
        [PosedCamera(LENS, np.column_stack([r, -r @ c])) for r, c in zip(turns, centres, strict=True)]
    )
    points = np.insert(rng.uniform(-25, 150, (900, 2)), 2, 0, axis=1)
    point_of, image_of = np.indices((900, 64)).reshape(2, -1)
    pixels = true.project(image_of, true.to_cameras(image_of, points, point_of))
    tracks = Tracks.of(points, point_of, image_of, rng.normal(pixels, 0.3), np.ones(len(pixels)))
    tracks, wrong = (
        tracks.select(LENS.shows(pixels)),
        replace(true, lenses=(LENS.with_params([800, 500, 375, 0.03]),)),
    )
    return true, *adjust(wrong, tracks, free_poses(true, true, tracks, 1.0), 5.0, Threads(), 20, 1e-6)[:2]


def bend(cameras, true):
    world = fit_positions(cameras.centres, true.centres, 100)[0]
    return np.linalg.norm(world.move(cameras.centres) - true.centres, axis=1).mean()


def test_positions_unbend_a_flat_survey_in_spite_of_an_outlier(survey):
    true, bent, tracks = survey
    measured = np.random.default_rng(1).normal(true.centres, 0.5)
    measured[7] += 300
    found = with_positions(bent, tracks, np.arange(64), measured, bent.lenses, Threads())
    assert bend(bent, true) > 1 and bend(found, true) < 0.2
    assert abs(found.lenses[0].params[3]) < 0.005


def test_positions_that_are_only_noise_change_nothing(survey):
    true, bent, tracks = survey
    assert (
        with_positions(
            bent,
            tracks,
            np.arange(64),
            np.random.default_rng(1).normal(true.centres, 40),
            bent.lenses,
            Threads(),
        )
        is bent
    )


def test_the_priors_jacobian(survey):
    true, _, tracks = survey
    prior = PositionPrior(np.array([5, 2]), np.ones((2, 3)), 0.7)
    jacobian = prior.residuals(true, tracks).jacobians[Poses].toarray()
    assert_jacobian(
        lambda step: prior.residuals(Poses().stepped(true, step), tracks).values, np.zeros(384), jacobian
    )


def test_a_flat_surveys_focal_length_goes_back_to_its_prior(survey):
    true, _, tracks = survey
    higher = replace(true, lenses=(LENS.zoomed(1.2),), frame_centres=true.frame_centres * (1, 1, 1.2))
    found = with_positions(
        higher,
        replace(tracks, points=triangulate(higher, tracks).points),
        np.arange(64),
        true.centres,
        [LENS],
        Threads(),
    )
    assert found.lenses[0].focal_length == pytest.approx(800, rel=0.02)
