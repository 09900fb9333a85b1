"""What holds the intrinsics where the photos do not: GPS, the priors' means, and a zoom's smoothness."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.photogrammetry.adjustment.adjust import adjust, residual_lengths
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.gauge import free_poses
from mvref.photogrammetry.adjustment.triangulation import refit_points, triangulate
from mvref.photogrammetry.geometry.survey import fit_positions
from mvref.photogrammetry.refine.geotags import Geotags
from mvref.photogrammetry.refine.intrinsics import Calibration, Calibrator
from mvref.photogrammetry.refine.options import IntrinsicsSettings
from mvref.threads import ONE_THREAD

CAMERA = Camera("SIMPLE_RADIAL", (1000, 750), (800, 500, 375, 0.0))


def observed(cameras, points, rng, noise=0.3):
    point_of, image_of = np.indices((len(points), len(cameras))).reshape(2, -1)
    pixels = cameras.project(image_of, cameras.to_cameras(image_of, points, point_of))
    tracks = Tracks.of(points, point_of, image_of, rng.normal(pixels, noise), np.ones(len(pixels)))
    return tracks.select(cameras.camera(0).shows(pixels))


def calibrated(cameras, tracks, means=None, gps=None, **keywords):
    given, scale = Calibration(means or cameras, **keywords), 2 * np.median(residual_lengths(cameras, tracks))
    calibrator, calibration = Calibrator(given, IntrinsicsSettings(), False, ONE_THREAD), given
    for _ in range(2):
        poses = free_poses(cameras, cameras, tracks, 0.3)
        poses = poses + gps.prior(cameras, tracks, scale) if gps else poses
        with np.errstate(all="ignore"):
            calibration, cameras = calibrator.calibrate(
                calibration, cameras, *tracks.hold_out(), poses, scale, True
            )
            tracks = refit_points(cameras, tracks, scale)
        scale = 2 * np.median(residual_lengths(cameras, tracks))
    return cameras


@pytest.fixture(scope="module")
def survey():
    """Flat ground from 50 m; and its cameras and tracks once they are bent to fit a wrong distortion."""
    rng, centres = (
        np.random.default_rng(0),
        np.insert(np.mgrid[:8, :8].reshape(2, -1).T * 18.0, 2, -50, axis=1),
    )
    rotations = Rotation.from_rotvec(rng.normal(0, 0.002, (64, 3))).as_matrix()
    true = CameraSet.of(
        [PosedCamera(CAMERA, np.c_[r, -r @ c]) for r, c in zip(rotations, centres, strict=True)]
    )
    tracks = observed(true, np.insert(rng.uniform(-25, 150, (900, 2)), 2, 0, axis=1), rng)
    wrong = replace(true, intrinsics=(CAMERA.with_params([800, 500, 375, 0.03]),))
    return true, *adjust(wrong, tracks, free_poses(true, true, tracks, 1.0), 5.0, ONE_THREAD, 20, 1e-6)[:2]


def places(centres):
    """Latitudes, longitudes and heights at the equator, for x east, y south and z down."""
    return dict(enumerate(centres[:, [1, 0, 2]] / (-110_574, 111_320, -1)))


def bend(cameras, true):
    world = fit_positions(cameras.centres, true.centres, 100)[0]
    return np.linalg.norm(world.move(cameras.centres) - true.centres, axis=1).mean()


@pytest.mark.slow
def test_positions_unbend_a_flat_survey_in_spite_of_an_outlier(survey):
    true, bent, tracks = survey
    measured = np.random.default_rng(1).normal(true.centres, 0.5)
    measured[7] += 300
    found = calibrated(bent, tracks, gps=Geotags(bent, places(measured)))
    assert bend(bent, true) > 1 and bend(found, true) < 0.2
    assert abs(found.intrinsics[0].values["k"]) < 0.005


def test_positions_that_are_only_noise_are_no_prior(survey):
    true, bent, tracks = survey
    noise = places(np.random.default_rng(1).normal(true.centres, 40))
    assert not Geotags(bent, noise).prior(bent, tracks, 1.0).priors


@pytest.mark.parametrize(
    ("stated", "height", "wanted"),
    [(700, None, 735), (700, 50, 840), (780, 30, 819), (950, 30, 960), (400, 50, 960)],
)
def test_the_focal_lengths_prior_is_near_the_median_of_exif_the_barometer_and_the_model(
    survey, stated, height, wanted
):
    true, _, tracks = survey
    higher = replace(true, intrinsics=(CAMERA.zoomed(1.2),), frame_centres=true.frame_centres * (1, 1, 1.2))
    tags = Geotags(
        higher,
        places(np.random.default_rng(0).normal(true.centres, 0.1)),
        {0: stated},
        height and np.full(64, height),
    )
    assert tags.intrinsics(higher, triangulate(higher, tracks)).intrinsics[0].focal_length == pytest.approx(
        wanted, rel=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "focal"])
def test_a_flat_surveys_focal_length_goes_back_to_its_prior(survey, mode):
    true, _, tracks = survey
    higher = replace(true, intrinsics=(CAMERA.zoomed(1.2),), frame_centres=true.frame_centres * (1, 1, 1.2))
    found = calibrated(higher, triangulate(higher, tracks), means=true, mode=mode)
    assert found.intrinsics[0].focal_length == pytest.approx(800, rel=0.02)


def orbit(cameras):
    rotations = Rotation.from_rotvec(np.outer(np.arange(len(cameras)), (0.01, 0.1, 0))).as_matrix()
    return CameraSet.of(
        [PosedCamera(c, np.c_[r, (0, 0, 5)]) for c, r in zip(cameras, rotations, strict=True)]
    )


def fitted(start, true, radius=1.5):
    rng = np.random.default_rng(0)
    tracks = observed(true, rng.uniform(-radius, radius, (400, 3)), rng, 0.1)
    return adjust(start, tracks, free_poses(start, start, tracks, 1.0), 50.0, ONE_THREAD, 20)[:2]


@pytest.mark.slow
@pytest.mark.parametrize("held", [frozenset(), frozenset({"zoom"})])
def test_a_zoom_gets_a_focal_length_for_each_frame_and_one_distortion(held):
    bent = CAMERA.with_params([800, 500, 375, -0.05])
    true = orbit([bent.zoomed(zoom) for zoom in np.geomspace(0.75, 1.35, 12)])
    found = calibrated(*fitted(orbit([CAMERA] * 12), true), held=held)
    assert len(found.intrinsics) == (1 if held else 12)
    if not held:
        values = np.array([[c.focal_length, c.values["k"]] for c in found.intrinsics])
        np.testing.assert_allclose(values[:, 0], [c.focal_length for c in true.intrinsics], rtol=2e-3)
        assert np.ptp(values[:, 1]) < 1e-9 and values[0, 1] == pytest.approx(-0.05, abs=0.005)


@pytest.mark.slow
def test_all_frees_a_fisheyes_highest_terms():
    true = Camera("OPENCV_FISHEYE", (800, 800), (250, 250, 400, 400, 0.02, -0.01, 0.006, -0.002))
    start = orbit([true.with_params([*true.params[:6], 0, 0])] * 8)
    (found,) = calibrated(*fitted(start, orbit([true] * 8), radius=8), mode="all").intrinsics
    assert found.model == true.model
    np.testing.assert_allclose(found.params[6:], true.params[6:], rtol=0.25)
