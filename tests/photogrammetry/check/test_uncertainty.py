"""Sigmas and rigid parts, on tracks with known noise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import PIXEL_CENTRE, Camera
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import pose_errors
from mvref.photogrammetry.adjustment.adjust import fit_points
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label
from mvref.photogrammetry.check import uncertainty
from mvref.photogrammetry.check.uncertainty import estimate_uncertainty, rigid_parts
from tests.photogrammetry.check.cases import model_of, posed

PINHOLE, NOISE = Camera.centred("SIMPLE_PINHOLE", (640, 480), 500), 0.3


def street(count, seed=0, camera=PINHOLE, each=30, views=4, relief=2.0, wobble=0.1):
    """Cameras along a facade, and noisy tracks through `views` consecutive ones."""
    rng = np.random.default_rng(seed)
    centres = np.column_stack([0.5 * np.arange(count), wobble * rng.normal(0, 3, (count, 2))])
    rotations = Rotation.from_rotvec(rng.normal(0, wobble, (count, 3))).as_matrix()
    cameras = CameraSet.of([posed(camera, *pose) for pose in zip(rotations, centres, strict=True)])
    firsts = np.repeat(np.arange(count - views + 1), each)
    points = rng.uniform(-1, 1, (len(firsts), 3)) * (2, 2, relief) + (0.25 * views, 0, 6)
    points[:, 0] += 0.5 * firsts
    point_of, image_of = (
        np.repeat(np.arange(len(firsts)), views),
        (firsts[:, None] + np.arange(views)).ravel(),
    )
    tracks = Tracks.of(
        points, point_of, image_of, np.zeros((len(point_of), 2)), np.full(len(point_of), NOISE)
    )
    pixels = tracks.projections(cameras) + rng.normal(0, NOISE, (len(point_of), 2))
    return cameras, fit_points(cameras, replace(tracks, pixels=pixels), 10)


def by_name(cameras):
    return {f"{image:05}": cameras[image] for image in range(len(cameras))}


def colmap_problem(cameras, tracks):
    model, elements = model_of(by_name(cameras)), [pycolmap.Track() for _ in tracks.points]
    config = pycolmap.BundleAdjustmentConfig()
    for image, rows in rows_by_label(tracks.image_of):
        points = [pycolmap.Point2D(pixel) for pixel in tracks.pixels[rows] + PIXEL_CENTRE]
        model.images[image + 1].points2D = pycolmap.Point2DList(points)
        config.add_image(image + 1)
        for index, point in enumerate(tracks.point_of[rows]):
            elements[point].add_element(image + 1, index)
    for point, track in zip(tracks.points, elements, strict=True):
        model.add_point3D(point, track)
    config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    options = pycolmap.BundleAdjustmentOptions(refine_focal_length=False, print_summary=False)
    return model, pycolmap.create_default_bundle_adjuster(options, config, model)


def test_sigmas_are_the_errors_that_colmaps_adjustment_makes():
    real, stated = [], []
    for seed in range(12):
        cameras, tracks = street(10, seed)
        model, adjuster = colmap_problem(cameras, tracks)
        adjuster.solve()
        found = {
            i.name: replace(cameras[0], cam_from_world=i.cam_from_world().matrix())
            for i in model.images.values()
        }
        errors = pose_errors(found, by_name(cameras))
        real.append([np.radians(errors.rotations), errors.positions / errors.spread])
        stated.append(estimate_uncertainty(cameras, tracks, calibrated=True).unresolved[:2])
    ratios = np.sqrt(np.square(np.divide(real, stated) * uncertainty._CALIBRATION).mean(axis=(0, 2)))
    assert ratios == pytest.approx([1, 1], abs=0.25)


@pytest.mark.parametrize(
    "camera",
    [
        PINHOLE,
        Camera.centred("OPENCV_FISHEYE", (900, 900), 250),
        Camera("EQUIRECTANGULAR", (2000, 1000), (2000, 1000)),
    ],
)
def test_the_error_of_rough_cameras_is_measured(camera):
    cameras, tracks = street(10, camera=camera, each=300)
    rough = disturbed(by_name(cameras), 1.0)
    moved = CameraSet.of(list(rough.values()))
    found, errors = (
        estimate_uncertainty(moved, fit_points(moved, tracks, 100)),
        pose_errors(rough, by_name(cameras)),
    )
    sigmas = np.hypot(found.measured, found.unresolved).mean(axis=1)
    assert np.degrees(sigmas[0]) == pytest.approx(errors.rotation_deg, rel=0.35)
    assert 1e6 * sigmas[1] == pytest.approx(errors.position_ppm, rel=0.35)
    assert [len(part) for part in found.parts] == [10] and (sigmas[2] == 0) == camera.is_spherical


def test_a_flat_scene_leaves_the_focal_length_open_and_is_still_one_part():
    flat, deep = (estimate_uncertainty(*street(10, relief=r, wobble=w)) for r, w in ((0, 0), (2, 0.1)))
    assert flat.unresolved[2, 0] > 0.05 > 0.01 > deep.unresolved[2, 0] and len(flat.parts[0]) == 10


@pytest.mark.parametrize(("shared", "sizes"), [(0, [7, 5]), (1, [7, 5]), (2, [12])])
def test_it_takes_two_shared_photos_to_tie_parts(shared, sizes):
    cameras, tracks = street(12, views=3)
    ends = tracks.image_of[tracks.starts[:-1]], tracks.image_of[tracks.starts[1:] - 1]
    parts = rigid_parts(cameras, tracks.select_points((ends[1] <= 6) | (ends[0] >= 7 - shared)))
    assert [len(part) for part in parts] == sizes and parts[0][0] == 0


def test_points_seen_from_one_centre_leave_the_sigmas_finite_and_above_zero():
    cameras, tracks = street(8)
    twins = CameraSet.of([*(cameras[i] for i in range(8)), *(cameras[i] for i in range(8))])
    firsts, rng = tracks.starts[:-1], np.random.default_rng(1)
    images, pixels = (tracks.image_of[firsts, None] + [0, 8]).ravel(), tracks.pixels[firsts].repeat(2, axis=0)
    point_of, pixels = np.arange(len(images)) // 2, rng.normal(pixels, 0.02)
    shared = Tracks.of(tracks.points, point_of, images, pixels, np.full(len(images), 0.02))
    found = estimate_uncertainty(twins, Tracks.join([tracks, shared]))
    assert found.unresolved[:, :8] == pytest.approx(estimate_uncertainty(cameras, tracks).unresolved, rel=0.9)
    assert set(range(8)) <= set(found.parts[0])


def test_a_system_that_cannot_be_solved_gives_no_certainty(monkeypatch):
    monkeypatch.setattr(uncertainty, "factorised", lambda *_: np.zeros_like)
    found = estimate_uncertainty(*street(6))
    assert np.isnan(found.unresolved).all() and not found.parts


def test_pairs_alone_fix_no_scale():
    assert max(map(len, rigid_parts(*street(8, views=2, each=60)))) <= 3


@pytest.mark.slow
def test_a_long_path_is_least_sure_at_its_ends_and_splits_at_a_hinge():
    cameras, tracks = street(600, each=12)
    found = estimate_uncertainty(cameras, tracks)
    assert [len(part) for part in found.parts] == [600]
    assert found.unresolved[0, [0, -1]].min() > 1.3 * found.unresolved[0, 300]
    ends = tracks.image_of[tracks.starts[:-1]], tracks.image_of[tracks.starts[1:] - 1]
    hinged = tracks.select_points((ends[1] <= 400) | (ends[0] >= 400))
    assert [len(part) for part in rigid_parts(cameras, hinged)] == [401, 199]
