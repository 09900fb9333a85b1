"""Rendered photos with exact cameras and points, as projects on disk."""

import copy
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import Camera
from mvref.geometry.depth import DepthTest, transfer
from mvref.geometry.rendering.scenes import random_camera, random_surfaces
from mvref.geometry.rendering.tracing import render
from mvref.io.colmap.model import build_model, posed_cameras, posed_images, write_model
from mvref.io.colmap.model_records import ImageRecord, ModelRecords, PointRecords, pose_numbers
from mvref.photogrammetry.check.result import Against, CheckResult, PhotoCheck
from mvref.photogrammetry.refine.result import CameraResult, PhotoChange
from tests.io.samples import textures, write_images

SIZE = (320, 240)
NAMES = tuple(f"{index}.png" for index in range(6))
MATRIX = np.array([[320, 0, 159.5], [0, 320, 119.5], [0, 0, 1]])
CAMERA = Camera.from_matrix(MATRIX, SIZE)


@cache
def views():
    rng = np.random.default_rng(3)
    surfaces = random_surfaces(textures(), rng, 8, max(SIZE))
    return [render(surfaces, replace(random_camera(rng, SIZE, 0.7), camera=CAMERA)) for _ in NAMES]


def photos(names=NAMES):
    return {name: view.image for name, view in zip(names, views(), strict=True)}


def records(names=NAMES):
    """The ground truth, with a grid of points that all photos see."""
    first = views()[0]
    grid = np.mgrid[40:290:20, 30:220:20].reshape(2, -1).T.astype(float)
    found, seen = zip(*(transfer(first, view, grid, DepthTest(0.02)) for view in views()), strict=True)
    kept = np.all(seen, axis=0)
    grid, ids = grid[kept], np.arange(1, kept.sum() + 1)
    images = [
        ImageRecord(number, name, 1, pose_numbers(view.cam_from_world[:3]), pixels[kept] + 0.5, ids.copy())
        for number, (name, view, pixels) in enumerate(zip(names, views(), found, strict=True), start=1)
    ]
    colours = first.image[tuple(grid.astype(int).T[::-1])]
    tracks = np.array([(image.image_id, index) for index in ids - 1 for image in images])
    positions, lengths = first.lift(grid), np.full(len(ids), len(images))
    return ModelRecords(
        {1: CAMERA}, images, PointRecords(ids, positions, colours, 0.0 * ids, lengths, tracks)
    )


def truth(names=NAMES):
    return build_model(records(names))


def rough_records(names=NAMES, degrees=0.3):
    """The cameras a little off, and no points."""
    disturbed, rng = records(names), np.random.default_rng(0)
    disturbed.points = PointRecords.none()
    for image in disturbed.images:
        rotation = pycolmap.Rotation3d(rng.normal(0, np.radians(degrees) / np.sqrt(3), 3)).matrix()
        shift = np.column_stack([np.zeros((3, 3)), rng.normal(0, np.radians(degrees), 3)])
        image.pose = pose_numbers(rotation @ image.cam_from_world + shift)
    return disturbed


def rough(names=NAMES):
    return build_model(rough_records(names))


def rig_model():
    """Two rigs of two cameras, with points."""
    pycolmap.set_random_seed(0)
    sizes = {"num_rigs": 2, "num_cameras_per_rig": 2, "num_frames_per_rig": 2, "num_points3D": 12}
    return pycolmap.synthesize_dataset(pycolmap.SyntheticDatasetOptions(**sizes))


def write_project(folder, model=None, text=False, names=NAMES, rigs=True):
    """`images/` and `sparse/0`."""
    write_images(folder / "images", photos(names))
    write_model(rough(names) if model is None else model, folder / "sparse" / "0", text, rigs)
    return folder


def assert_same_cameras(found, expected, tolerance=1e-12):
    """The same names and poses, and lenses that project alike."""
    found, expected = posed_cameras(found), posed_cameras(expected)
    assert found.keys() == expected.keys()
    rays = np.array([[0, 0, 1], [0.02, -0.01, 1], [-0.3, 0.2, 1]])
    for name, posed in expected.items():
        np.testing.assert_allclose(found[name].cam_from_world, posed.cam_from_world, 1e-14, tolerance)
        assert found[name].camera.size == posed.camera.size
        np.testing.assert_allclose(found[name].camera.project(rays), posed.camera.project(rays), atol=1e-8)


def result_of(model, kept=None):
    """As if the method had returned `model`."""
    cameras = posed_cameras(model)
    changes = {name: PhotoChange(1.5, 0.1 + n / 50, 300, 0.3, 0.01) for n, name in enumerate(cameras)}
    checks = {name: PhotoCheck("good", change.error_after) for name, change in changes.items()}
    check = CheckResult("good", 30.0, 0.2, 0.15, checks, (), (), Against("better", 25.0, 1.5, 5.0, 0.1))
    return CameraResult(model, True, 1.5, 0.15, kept or {}, (), 1.0, check, changes)


def replace_method(monkeypatch, refine=copy.deepcopy, caller="mvref.photogrammetry.api.refine"):
    """For tests of what surrounds the method: `refine` maps the given model to the returned one."""
    calls = []

    def refine_cameras(model, photos, options, masks, may_split=False, held_terms=frozenset(), **_):
        calls.append(SimpleNamespace(model=model, photos=photos, options=options, masks=masks))
        absent = posed_images(model).keys() - photos.sources.keys()
        return result_of(refine(model), dict.fromkeys(sorted(absent), "the photo is missing"))

    monkeypatch.setattr(f"{caller}.refine_cameras", refine_cameras)
    return calls


def replace_judge_of_export(monkeypatch, verdict="good"):
    check = SimpleNamespace(verdict=verdict, verdict_lines=list, to_drop=(), _masks=None)
    check.with_unplaced = lambda causes: check
    monkeypatch.setattr(
        "mvref.photogrammetry.api.export.judged_with_points", lambda model, *_, **__: (check, model)
    )
