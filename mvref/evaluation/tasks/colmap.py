"""COLMAP's verification, mapper and triangulator on given keypoints, through the cache."""

import json
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.scenes import Scene
from mvref.evaluation.matches import Tentative
from mvref.evaluation.metrics.models import Model
from mvref.geometry.cameras import PIXEL_CENTRE
from mvref.io.colmap.database import connected
from mvref.io.colmap.model import model_of
from mvref.io.outputs.cache import digest
from mvref.io.scene import name_some
from mvref.matching.verification import read_cameras, verify_matches
from mvref.photogrammetry.reconstruct.strategies import map_photos
from mvref.photogrammetry.sfm.adjustment import write_images
from mvref.photogrammetry.sfm.mapping import REVISION, incremental_options, run_mapper


class Built(NamedTuple):
    model: Model  # with no images if none could be built
    verified: dict[str, int]  # inlier_pairs and inlier_matches


def reconstruct(context: Context, scene: Scene, found: Tentative, mapper: str) -> Built:
    """The largest self-calibrated model, by COLMAP's defaults for "paper", or a mapper of `reconstruct`."""

    def build(database: Path) -> Model:
        write_database(context, database, scene, found)
        if mapper == "paper":
            models = run_mapper(database, incremental_options(context.seed, context.options.workers))
        else:
            models = map_photos(database, mapper, context.seed, context.options.workers)
        return models[0] if models else pycolmap.Reconstruction()

    photos = list(map(scene.images.fingerprint, found.keypoints))  # their EXIF gives focal lengths
    return _cached(context, [mapper, REVISION, photos, _camera_mode(scene)], found, build)


def triangulate(context: Context, scene: Scene, found: Tentative, verify: bool = True) -> Built:
    """A model with the true cameras held fixed. Without `verify`, all matches are inliers."""

    def build(database: Path) -> Model:
        model = model_of({name: scene.cameras[name] for name in found.keypoints})
        with pycolmap.Database.open(database) as db:
            write_images(db, model)
        _add_verified(context, database, found, verify)
        if not count_verified(database)["inlier_pairs"]:  # which pycolmap 3.13 takes for an error
            return model
        options = incremental_options(context.seed, context.options.workers)
        return pycolmap.triangulate_points(model, database, scene.image_dir, database.parent, options=options)

    cameras = {name: vars(scene.cameras[name]) for name in found.keypoints}
    return _cached(context, ["triangulator", verify, cameras], found, build)


def write_database(context: Context, path: Path, scene: Scene, found: Tentative) -> None:
    """Write a database that is ready for the mapper, with the cameras that COLMAP guesses from the files."""
    pycolmap.Database.open(path).close()
    pycolmap.import_images(path, scene.image_dir, _camera_mode(scene), sorted(found.keypoints))
    with pycolmap.Database.open(path) as db:
        if refused := sorted(set(found.keypoints) - {image.name for image in db.read_all_images()}):
            raise InputError(f"{scene.image_dir}: COLMAP cannot read {name_some(refused)}")
    _add_verified(context, path, found)


def count_verified(database: Path) -> dict[str, int]:
    with pycolmap.Database.open(database) as db:
        counts = db.read_two_view_geometry_num_inliers()[1]
    return {"inlier_pairs": int(np.count_nonzero(counts)), "inlier_matches": sum(counts)}


@contextmanager
def scratch_database() -> Iterator[Path]:
    """A path on this node's disk, since SQLite's write-ahead log is unreliable on network mounts."""
    with tempfile.TemporaryDirectory(prefix="mvref-") as scratch:
        yield Path(scratch) / "database.db"


def _cached(context: Context, inputs: list, found: Tentative, build: Callable[[Path], Model]) -> Built:
    def fill(folder: Path) -> None:
        with scratch_database() as database:
            try:
                model = build(database)
            except (ValueError, RuntimeError) as error:
                if re.match(r"\[\w+\.(cc|h):\d+\]", str(error)):  # a check inside COLMAP, by its source line
                    raise InputError(f"COLMAP gave up: {error}") from error
                raise
            model.write(folder)
            (folder / "verified.json").write_text(json.dumps(count_verified(database)))

    key = digest(inputs, found.keypoints, sorted(found.matches.items()), context.seed, pycolmap.__version__)
    folder = context.cache.folder("models", key, fill)
    return Built(pycolmap.Reconstruction(folder), json.loads((folder / "verified.json").read_text()))


def _camera_mode(scene: Scene) -> pycolmap.CameraMode:
    distinct = len({posed.camera for posed in scene.cameras.values()})
    if not distinct:
        return pycolmap.CameraMode.AUTO
    shared = distinct == 1 and len(scene.cameras) == len(scene.names)
    return pycolmap.CameraMode.SINGLE if shared else pycolmap.CameraMode.PER_IMAGE


def _add_verified(context: Context, database: Path, found: Tentative, verify: bool = True) -> None:
    with pycolmap.Database.open(database) as db, pycolmap.DatabaseTransaction(db):
        ids = {image.name: image.image_id for image in db.read_all_images()}
        for name, points in found.keypoints.items():
            db.write_keypoints(ids[name], (points + PIXEL_CENTRE).astype(np.float32))
        for (name0, name1), rows in found.matches.items():
            db.write_matches(ids[name0], ids[name1], rows.astype(np.uint32))
            if not verify:
                geometry = pycolmap.TwoViewGeometry(inlier_matches=rows.astype(np.uint32))
                geometry.config = pycolmap.TwoViewGeometryConfiguration.CALIBRATED
                db.write_two_view_geometry(ids[name0], ids[name1], geometry)
    if not verify:
        return
    with connected(database) as written:
        stored = written.read_scene()
        cameras = read_cameras(written, stored.matched_names())
        verify_matches(written, cameras, stored, replace(context.options, progress=False))
