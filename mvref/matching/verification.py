"""Verifying a database's tentative matches, as COLMAP does, whatever its schema.

This is no second choice beside `two_view.verify`: a user's database, and the paper's protocol, must hold what
COLMAP itself would find. pycolmap migrates any database it opens. So it estimates each pair from arrays,
and the columns that the user's schema has are written here.
"""

from collections.abc import Mapping
from contextlib import closing

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.graph import Pair
from mvref.io.colmap.database import VERIFIED_TABLES, Database, matched_points
from mvref.io.scene import MatchedKeypoints
from mvref.matching.stored_geometry import CAMERA_HEADER
from mvref.options import Options
from mvref.progress import with_progress
from mvref.threads import Threads

# Such pairs were verified together with the rest of their rig, which one pair cannot redo.
_CALIBRATED_RIG = 9
_SCHEMA = (
    "pair_id INTEGER PRIMARY KEY NOT NULL, rows INTEGER NOT NULL, cols INTEGER NOT NULL, data BLOB, "
    "config INTEGER NOT NULL, F BLOB, E BLOB, H BLOB, qvec BLOB, tvec BLOB"
)
# What COLMAP before 4.0 stores in place of NULL.
_UNSET = {"F": bytes(72), "E": bytes(72), "H": bytes(72), "qvec": np.eye(4)[0].tobytes(), "tvec": bytes(24)}


def read_cameras(database: Database, names: list[str]) -> dict[str, pycolmap.Camera]:
    query = "SELECT model, width, height, params, prior_focal_length FROM cameras WHERE camera_id = ?"
    models = {model.value: model for model in pycolmap.CameraModelId.__members__.values() if model.value >= 0}
    cameras = {}
    for name, number in ((name, database.camera_ids[name]) for name in names):
        model, width, height, params, prior = database.sql.execute(query, (number,)).fetchone()
        try:
            values = np.frombuffer(params, "<f8")
            camera = pycolmap.Camera(model=models[model], width=width, height=height, params=values)
            camera.camera_id, camera.has_prior_focal_length = number, bool(prior)
            valid = camera.verify_params() and np.isfinite(values).all()
        except (KeyError, TypeError, ValueError, RuntimeError):
            valid = False
        if not valid:
            raise InputError(
                f"{database.path}: the camera of {name} has an unknown model or invalid parameters, so "
                "its matches cannot be verified; --no-verify keeps the stored verification"
            )
        cameras[name] = camera
    return cameras


def verify_matches(
    database: Database, cameras: Mapping[str, pycolmap.Camera], scene: MatchedKeypoints, options: Options
) -> None:
    """Replace the two-view geometry of every pair of `scene`."""
    if not database.verified_table():
        database.sql.execute(f"CREATE TABLE {VERIFIED_TABLES[0]} ({_SCHEMA})")
        database.tables.add(VERIFIED_TABLES[0])
    columns = database.columns(table := str(database.verified_table()))

    def pair_ids(column: str, condition: str) -> set[int]:
        query = f"SELECT pair_id FROM {table} WHERE {condition if column in columns else 0}"
        return {pair_id for (pair_id,) in database.sql.execute(query)}

    kept = pair_ids("config", f"config = {_CALIBRATED_RIG}")
    posed = pair_ids("tvec", "length(tvec) = 24 AND tvec != zeroblob(24)")
    pairs = [pair for pair in scene.matches if database.pair_id(pair) not in kept]
    unset = {} if "type" in database.columns("descriptors") else _UNSET

    def estimate(pair: Pair) -> pycolmap.TwoViewGeometry:
        settings = pycolmap.TwoViewGeometryOptions(compute_relative_pose=database.pair_id(pair) in posed)
        settings.ransac.random_seed = 0
        # Rounded as they are stored, so that the verdict is the one COLMAP would reach from the output.
        points = matched_points(scene.keypoints, pair, rows := scene.matches[pair]).astype(np.float32)
        usable = np.flatnonzero(np.isfinite(points).all(axis=(0, 2))).astype(np.uint32)
        if len(usable) >= settings.min_num_inliers:
            views = cameras[pair[0]], points[0], cameras[pair[1]], points[1]
            geometry = pycolmap.estimate_two_view_geometry(*views, np.c_[usable, usable], settings)
            if len(geometry.inlier_matches) >= settings.min_num_inliers:
                geometry.inlier_matches = rows[geometry.inlier_matches[:, 0]].astype(np.uint32)
                return geometry
        return pycolmap.TwoViewGeometry()

    with closing(Threads(options.workers).stream(estimate, pairs, ahead=64)) as estimates:
        shown = with_progress(estimates, "Verifying", options.progress, len(pairs), "pair")
        for pair, row in zip(pairs, map(_row, shown), strict=True):
            cells = {key: unset.get(key) if row[key] is None else row[key] for key in row if key in columns}
            database.store_verified(database.pair_id(pair), cells)


def _row(geometry: pycolmap.TwoViewGeometry) -> dict[str, object]:
    """The columns that COLMAP stores a geometry in."""
    arrays = {name: getattr(geometry, name) for name in "FEH"} | {"qvec": None, "tvec": None}
    if (pose := geometry.cam2_from_cam1) is not None:
        arrays |= {"qvec": np.roll(pose.rotation.quat, 1), "tvec": pose.translation}
    row: dict[str, object] = {name: None if a is None else a.tobytes() for name, a in arrays.items()}
    for name in ("camera1", "camera2"):  # from 4.2, if it estimated their focal lengths
        row[name] = (camera := getattr(geometry, name, None)) and _camera_blob(camera)
    inliers, row["config"] = geometry.inlier_matches, int(geometry.config)
    return row | {"rows": len(inliers), "cols": 2, "data": inliers.tobytes() or None}


def _camera_blob(camera: pycolmap.Camera) -> bytes:
    head = camera.camera_id, camera.model.value, camera.width, camera.height, camera.has_prior_focal_length
    return CAMERA_HEADER.pack(*head, len(camera.params)) + camera.params.tobytes()
