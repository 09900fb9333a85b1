"""The choice of views, the depth sweep and the covariances, against a renderer's ground truth."""

import numpy as np
import pytest

from mvref.io.images.image_set import ImageSet
from mvref.options import Options
from mvref.photogrammetry.adjustment.adjust import fit_points, residual_lengths
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.stereo.covisibility import choose_views
from mvref.photogrammetry.stereo.observe import Observer
from mvref.photogrammetry.stereo.photos import Photos
from mvref.photogrammetry.stereo.settings import PatchSettings
from mvref.photogrammetry.stereo.surfaces import Patches, find_corners, sweep
from tests.photogrammetry.sfm.scenes import camera, photo, view

ANGLES = (0, -12, -6, 6, 12)
CAMERAS = CameraSet.of([camera(angle) for angle in ANGLES])


def photos_of(images):
    named = ImageSet({str(number): image for number, image in enumerate(images)})
    return Photos(list(named.sources), named, Masks(named), CAMERAS, 1600)


def seeds(images):
    """Points of the scene, which all the images are said to see."""
    pixels = np.random.default_rng(0).integers((20, 20), (300, 220), (150, 2))
    points = camera(0).lift(pixels, view(camera(0)).depth[tuple(pixels.T[::-1])])
    point_of, image_of = np.indices((len(points), images)).reshape(2, -1)
    return Tracks.of(points, point_of, image_of, np.zeros((len(point_of), 2)), np.ones(len(point_of)))


def test_views_show_the_points_and_spread_from_narrow_angles_to_wide():
    angles = np.arange(0, 60, 2)
    cameras = CameraSet.of([*map(camera, angles), camera(1), camera(3, pan=90), camera(100)])
    usable = np.arange(len(cameras)) != len(angles)
    covisible = choose_views(cameras, seeds(len(cameras)), usable, 100).covisible
    assert covisible[0].tolist() == list(range(1, len(angles))) and not len(covisible[len(angles)])
    chosen = angles[choose_views(cameras, seeds(len(cameras)), usable, 6).covisible[0]]
    assert len(set(chosen)) == 6 and chosen.min() <= 6 and chosen.max() >= 36


def test_the_sweep_finds_depths_that_the_points_around_only_bracket():
    photos, points = photos_of(map(photo, ANGLES)), seeds(1).points
    rough = camera(0).centre + (points - camera(0).centre) * np.random.default_rng(1).uniform(
        0.8, 1.3, (150, 1)
    )
    patches = Patches.at(find_corners(photos[0], 0, 200), 0, 0, CAMERAS, photos)
    found, _ = sweep(patches, np.arange(1, 5), rough, CAMERAS, photos)
    truth = view(camera(0)).depth[tuple(found.centres.astype(int).T[::-1])]
    # Between the nearest views, 3% of the depth is a pixel.
    assert len(found) > 180 and np.mean(np.abs(found.inverse_depths * truth - 1) < 0.02) > 0.8


@pytest.mark.parametrize("noise", [4, 12])
def test_covariances_are_calibrated(noise):
    rng = np.random.default_rng(0)
    noisy = (np.clip(rng.normal(photo(a).mean(axis=2), noise), 0, 255).astype(np.uint8) for a in ANGLES)
    views = choose_views(CAMERAS, seeds(len(ANGLES)), np.ones(len(ANGLES), bool), 4)
    tracks = Observer(photos_of(noisy), 200, True, PatchSettings()).observe(views, 0, Options(threads=1))
    tracks = fit_points(CAMERAS, tracks, 3.0)
    freedoms = 2 * tracks.lengths[tracks.point_of]
    deviations = residual_lengths(CAMERAS, tracks) * np.sqrt(freedoms / (freedoms - 3)) / 1.177
    # The covariances also allow for the biases of real photos. A renderer has none, so its errors are
    # smaller: by one factor, in the surer half as in the other, and whatever the noise.
    halves = np.array_split(np.argsort(np.linalg.det(tracks.whitening)), 2)
    assert len(tracks) > 300 and [np.median(deviations[half]) for half in halves] == pytest.approx(
        [0.37] * 2, rel=0.2
    )
