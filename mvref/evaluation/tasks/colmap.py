"""COLMAP's verification, mapper and triangulator on given keypoints, through the cache."""

import json
import re
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mvref.colmap_api import add_camera, add_image, pycolmap
from mvref.errors import InputError
from mvref.evaluation.context import Context, Keypoints
from mvref.evaluation.datasets.scenes import Scene
from mvref.geometry.cameras import PIXEL_CENTRE
from mvref.graph import Pair
from mvref.io.colmap.database import Database
from mvref.io.outputs.cache import digest
from mvref.io.scene import name_some
from mvref.matching.verification import read_cameras, verify_matches
from mvref.photogrammetry.sfm.mapping import REVISION, incremental_options, map_photos, run_mapper
from mvref.photogrammetry.sfm.options import MappingSettings

Matches = dict[Pair, np.ndarray]
PAPER = "paper"


@dataclass(frozen=True)
class Built:
    model: pycolmap.Reconstruction  # with no images if none could be built
    verified: dict[str, int]  # inlier_pairs and inlier_matches


def reconstruct(
    context: Context,
    scene: Scene,
    keypoints: Keypoints,
    matches: Matches,
    mapper: str,
    settings: MappingSettings = MappingSettings(),
) -> Built:
    """The largest model. The cameras calibrate themselves, even if they are known.

    `mapper` is PAPER for COLMAP's default settings, or else what `mvref reconstruct --mapper` takes.
    """

    def build(database: Path) -> pycolmap.Reconstruction:
        write_database(context, database, scene, keypoints, matches)
        seed, threads = context.seed, context.options.workers
        if mapper == PAPER:
            models = run_mapper(database, incremental_options(seed, threads))
        else:
            models = map_photos(database, mapper, seed, threads, settings=settings)
        return models[0] if models else pycolmap.Reconstruction()

    photos = {name: scene.images.fingerprint(name) for name in keypoints}  # their EXIF gives focal lengths
    method = (
        "mapper" if mapper == PAPER else [mapper, REVISION, *[settings] * (settings != MappingSettings())]
    )
    return _cached(context, [method, photos, _camera_mode(scene)], keypoints, matches, build)


def triangulate(
    context: Context, scene: Scene, keypoints: Keypoints, matches: Matches, verify: bool = True
) -> Built:
    """A model of the images in `keypoints`, with their ground-truth cameras held fixed.

    Without `verify`, every match counts as an inlier.
    """

    def build(database: Path) -> pycolmap.Reconstruction:
        model = _posed_model(scene, keypoints)
        with pycolmap.Database.open(database) as db:
            for camera in model.cameras.values():
                db.write_camera(camera, use_camera_id=True)
            for image in model.images.values():
                entry = pycolmap.Image(name=image.name, camera_id=image.camera_id, image_id=image.image_id)
                db.write_image(entry, use_image_id=True)
            for rig in model.rigs.values():
                db.write_rig(rig, use_rig_id=True)
            for frame in model.frames.values():
                db.write_frame(frame, use_frame_id=True)
        _add_verified(context, database, keypoints, matches, verify)
        if not count_verified(database)["inlier_pairs"]:  # which pycolmap 3.13 takes for an error
            return model
        return pycolmap.triangulate_points(
            model,
            database,
            scene.image_dir,
            database.parent,
            options=incremental_options(context.seed, context.options.workers),
        )

    cameras = {name: [scene.cameras[name].camera, scene.cameras[name].cam_from_world] for name in keypoints}
    return _cached(context, ["triangulator" if verify else "unverified", cameras], keypoints, matches, build)


def write_database(
    context: Context, path: Path, scene: Scene, keypoints: Keypoints, matches: Matches
) -> None:
    """A database that is ready for the mapper, with the cameras that COLMAP guesses from the files."""
    pycolmap.Database.open(path).close()
    pycolmap.import_images(path, scene.image_dir, _camera_mode(scene), sorted(keypoints))
    with pycolmap.Database.open(path) as db:
        if refused := sorted(set(keypoints) - {image.name for image in db.read_all_images()}):
            raise InputError(f"{scene.image_dir}: COLMAP cannot read {name_some(refused)}")
    _add_verified(context, path, keypoints, matches)


def count_verified(database: Path) -> dict[str, int]:
    with pycolmap.Database.open(database) as db:
        counts = db.read_two_view_geometry_num_inliers()[1]
    return {"inlier_pairs": int(np.count_nonzero(counts)), "inlier_matches": sum(counts)}


@contextmanager
def scratch_database() -> Iterator[Path]:
    """A path on this node's disk, since SQLite's write-ahead log is unreliable on network mounts."""
    with tempfile.TemporaryDirectory(prefix="mvref-") as scratch:
        yield Path(scratch) / "database.db"


def _cached(
    context: Context,
    inputs: list[object],
    keypoints: Keypoints,
    matches: Matches,
    build: Callable[[Path], pycolmap.Reconstruction],
) -> Built:
    def fill(folder: Path) -> None:
        with scratch_database() as database:
            with _colmap_may_give_up():
                model = build(database)
            model.write(folder)
            (folder / "verified.json").write_text(json.dumps(count_verified(database)))

    key = digest(inputs, keypoints, sorted(matches.items()), context.seed, pycolmap.__version__)
    folder = context.cache.folder("models", key, fill)
    return Built(pycolmap.Reconstruction(folder), json.loads((folder / "verified.json").read_text()))


@contextmanager
def _colmap_may_give_up() -> Iterator[None]:
    """A check that fails inside COLMAP, which it marks with its source line, is this scene's failure."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if not re.match(r"\[\w+\.(cc|h):\d+\]", str(error)):
            raise
        raise InputError(f"COLMAP gave up: {error}") from error


def _camera_mode(scene: Scene) -> pycolmap.CameraMode:
    distinct = len({posed.camera for posed in scene.cameras.values()})
    if not distinct:
        return pycolmap.CameraMode.AUTO
    shared = distinct == 1 and len(scene.cameras) == len(scene.names)
    return pycolmap.CameraMode.SINGLE if shared else pycolmap.CameraMode.PER_IMAGE


def _posed_model(scene: Scene, keypoints: Keypoints) -> pycolmap.Reconstruction:
    model = pycolmap.Reconstruction()
    for number, name in enumerate(sorted(keypoints), start=1):
        posed = scene.cameras[name]
        add_camera(model, posed.camera.to_colmap(number))
        image = pycolmap.Image(
            name=name, keypoints=_stored(keypoints[name]), camera_id=number, image_id=number
        )
        add_image(model, image, pycolmap.Rigid3d(posed.cam_from_world))
    return model


def _stored(points: np.ndarray) -> np.ndarray:
    """Keypoints as COLMAP's files hold them."""
    return (points + PIXEL_CENTRE).astype(np.float32)


def _add_verified(
    context: Context, database: Path, keypoints: Keypoints, matches: Matches, verify: bool = True
) -> None:
    with pycolmap.Database.open(database) as db, pycolmap.DatabaseTransaction(db):
        ids = {image.name: image.image_id for image in db.read_all_images()}
        for name, points in keypoints.items():
            db.write_keypoints(ids[name], _stored(points))
        for (name0, name1), rows in matches.items():
            db.write_matches(ids[name0], ids[name1], rows.astype(np.uint32))
            if not verify:
                geometry = pycolmap.TwoViewGeometry()
                geometry.config = pycolmap.TwoViewGeometryConfiguration.CALIBRATED
                geometry.inlier_matches = rows.astype(np.uint32)
                db.write_two_view_geometry(ids[name0], ids[name1], geometry)
    if not verify:
        return
    with closing(sqlite3.connect(database)) as sql, sql:
        written = Database(sql, database)
        stored = written.read_scene()
        cameras = read_cameras(written, stored.matched_names())
        verify_matches(written, cameras, stored, replace(context.options, progress=False))
