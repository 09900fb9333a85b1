"""Verifying a database's tentative matches, as COLMAP does, whatever its schema.

This is no second choice beside `two_view.verify`: a user's database, and the paper's protocol, must hold what
COLMAP itself would find. pycolmap migrates any database it opens. So it estimates each pair from arrays
and writes the result to a scratch database, from which the columns that the user's schema has are copied.
"""

import sqlite3
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.graph import Pair
from mvref.io.colmap.database import PIXEL_CENTRE, VERIFIED_TABLES, Database
from mvref.io.scene import MatchedKeypoints
from mvref.options import Options
from mvref.progress import Progress

# Such pairs were verified together with the rest of their rig, which one pair cannot redo.
_CALIBRATED_RIG = 9
_BATCH = 1024  # pairs
# What COLMAP before 4.0 stores in place of NULL.
_UNSET = {"F": bytes(72), "E": bytes(72), "H": bytes(72), "qvec": np.eye(4)[0].tobytes(), "tvec": bytes(24)}


def read_cameras(database: Database, names: list[str]) -> dict[str, pycolmap.Camera]:
    query = "SELECT model, width, height, params, prior_focal_length FROM cameras WHERE camera_id = ?"
    models = {model.value: model for model in pycolmap.CameraModelId.__members__.values() if model.value >= 0}
    cameras = {}
    for name in names:
        model, width, height, params, prior = database.sql.execute(
            query, (database.camera_ids[name],)
        ).fetchone()
        try:
            values = np.frombuffer(params, "<f8")
            camera = pycolmap.Camera(model=models[model], width=width, height=height, params=values)
            camera.camera_id = database.camera_ids[name]  # a shared camera has one focal length
            valid = camera.verify_params() and np.isfinite(values).all()
        except (KeyError, TypeError, ValueError, RuntimeError):
            valid = False
        if not valid:
            raise InputError(
                f"{database.path}: the camera of {name} has an unknown model or invalid parameters, so "
                "its matches cannot be verified; --no-verify keeps the stored verification"
            )
        camera.has_prior_focal_length = bool(prior)
        cameras[name] = camera
    return cameras


def verify_matches(
    database: Database, cameras: Mapping[str, pycolmap.Camera], scene: MatchedKeypoints, options: Options
) -> None:
    """Replace the two-view geometry of every pair of `scene`."""
    scratch = Path(database.sql.execute("PRAGMA database_list").fetchone()[2]).parent  # the draft's folder
    table = database.verified_table() or _create_table(database)
    columns = database.columns(table)
    kept = _pair_ids(database, table, f"config = {_CALIBRATED_RIG}") if "config" in columns else set()
    posed = (
        _pair_ids(database, table, "length(tvec) = 24 AND tvec != zeroblob(24)")
        if "tvec" in columns
        else set()
    )
    pairs = [pair for pair in scene.matches if database.pair_id(pair) not in kept]
    unset = {} if "type" in database.columns("descriptors") else _UNSET

    def estimate(pair: Pair) -> pycolmap.TwoViewGeometry:
        return _estimate(cameras, scene, pair, with_pose=database.pair_id(pair) in posed)

    bar = Progress("Verifying", len(pairs), options.progress, "pair")
    with bar, ThreadPoolExecutor(options.workers) as pool:
        for start in range(0, len(pairs), _BATCH):
            batch, geometries = pairs[start : start + _BATCH], []
            for geometry in pool.map(estimate, batch):
                geometries.append(geometry)
                bar.update()
            for pair, row in zip(batch, _serialise(geometries, scratch), strict=True):
                values = {
                    name: row[name] if row[name] is not None else unset.get(name)
                    for name in columns
                    if name in row and name != "pair_id"
                }
                database.store_verified(database.pair_id(pair), values)


def _estimate(
    cameras: Mapping[str, pycolmap.Camera], scene: MatchedKeypoints, pair: Pair, with_pose: bool
) -> pycolmap.TwoViewGeometry:
    settings = pycolmap.TwoViewGeometryOptions()
    settings.compute_relative_pose = with_pose
    settings.ransac.random_seed = 0
    rows = scene.matches[pair]
    # Rounded as they are stored, so that the verdict is the one COLMAP would reach from the output.
    points0, points1 = (
        (scene.keypoints[name][column] + PIXEL_CENTRE).astype(np.float32)
        for name, column in zip(pair, rows.T, strict=True)
    )
    usable = np.flatnonzero(np.isfinite(points0).all(axis=1) & np.isfinite(points1).all(axis=1))
    if len(usable) < settings.min_num_inliers:
        return pycolmap.TwoViewGeometry()
    geometry = pycolmap.estimate_two_view_geometry(
        cameras[pair[0]],
        points0,
        cameras[pair[1]],
        points1,
        np.c_[usable, usable].astype(np.uint32),
        settings,
    )
    if len(geometry.inlier_matches) < settings.min_num_inliers:
        return pycolmap.TwoViewGeometry()
    geometry.inlier_matches = rows[geometry.inlier_matches[:, 0]].astype(np.uint32)
    return geometry


def _serialise(geometries: list[pycolmap.TwoViewGeometry], scratch: Path) -> Iterator[dict[str, object]]:
    """Each geometry as the row that COLMAP makes of it."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        path = Path(folder) / "geometries.db"
        try:
            with pycolmap.Database.open(path) as target:
                for index, geometry in enumerate(geometries):
                    target.write_two_view_geometry(1, index + 2, geometry)
        except RuntimeError as error:
            raise OSError(
                f"cannot store the verified matches in {scratch.parent}; is the disk full?"
            ) from error
        with closing(sqlite3.connect(path)) as connection:
            connection.row_factory = sqlite3.Row
            rows = connection.execute("SELECT * FROM two_view_geometries ORDER BY pair_id").fetchall()
    return map(dict, rows)


def _create_table(database: Database) -> str:
    database.sql.execute(
        "CREATE TABLE two_view_geometries (pair_id INTEGER PRIMARY KEY NOT NULL, rows INTEGER NOT NULL, "
        "cols INTEGER NOT NULL, data BLOB, config INTEGER NOT NULL, "
        "F BLOB, E BLOB, H BLOB, qvec BLOB, tvec BLOB)"
    )
    database.tables.add(VERIFIED_TABLES[0])
    return VERIFIED_TABLES[0]


def _pair_ids(database: Database, table: str, condition: str) -> set[int]:
    return {pair_id for (pair_id,) in database.sql.execute(f"SELECT pair_id FROM {table} WHERE {condition}")}
