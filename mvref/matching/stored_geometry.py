"""Bringing a database's verification up to date with refined keypoints.

The user's choices stand: no pair is added, and each keeps its configuration. Its matrices and pose are fitted
again, and a match goes only if it has left both COLMAP's tolerance and the user's. The only matches that
are added are those that RANSAC alone had rejected, and that now fit.
"""

import logging
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

from mvref.colmap_api import pycolmap
from mvref.geometry import two_view
from mvref.io.colmap.database import TOLERANCE, Database, matched_points, stored_matrix, stored_numbers

# From calibrated to planar or panoramic. Watermarks, multiple models and rigs are not one pair's geometry.
_EPIPOLAR_CONFIGS, _PLANAR_CONFIGS = (2, 3), (4, 5, 6)
_PANORAMIC = 5  # it only rotates
_FEWEST, _MOST = 10, 1000  # matches to fit to
CAMERA_HEADER = struct.Struct("<IiQQ?Q")  # id, model, width, height, has a prior, number of parameters
_COLUMNS = ("config", "F", "E", "H", "qvec", "tvec", "camera1", "camera2")
_MODELS = {  # each with its errors, and its fit from a start
    "F": (two_view.sampson_errors, two_view.refit_fundamental),
    "E": (two_view.sampson_errors, two_view.refit_essential),
    "H": (two_view.transfer_errors, two_view.refit_homography),
}

log = logging.getLogger(__name__)

Cameras = Sequence[pycolmap.Camera]  # of a pair
Keypoints = Mapping[str, np.ndarray]
Row = dict[str, Any]  # by column; matrices are arrays, or None where they are unset


class _Fit(NamedTuple):
    matrix: np.ndarray
    errors_before: np.ndarray  # (M,) pixels: the given keypoints under the stored matrix
    errors: np.ndarray  # the refined ones under `matrix`


def update_geometries(
    database: Database, cameras: Mapping[str, pycolmap.Camera], given: Keypoints, refined: Keypoints
) -> None:
    table = database.verified_table()
    columns = [name for name in _COLUMNS if table and name in database.columns(table)]
    if not {"config", "F"} <= set(columns):  # before 2018, no geometry was stored
        return
    query, dropped, regained = f"SELECT {', '.join(columns)} FROM {table} WHERE pair_id = ?", 0, 0
    for pair, matches in database.verified_matches(given).items():
        before, after = matched_points(given, pair, matches), matched_points(refined, pair, matches)
        pair_id = database.pair_id(pair)
        row = dict(zip(columns, database.sql.execute(query, (pair_id,)).fetchone(), strict=True))
        row |= {name: stored_matrix(row.get(name)) for name in _MODELS}
        row |= {"qvec": stored_numbers(row.get("qvec"), 4), "tvec": stored_numbers(row.get("tvec"), 3)}
        # Two views give no scale. A translation that has one came from known poses, which outrank any fit.
        is_estimated = row["tvec"] is None or abs(np.hypot.reduce(row["tvec"]) - 1) < 1e-6
        may_change = row["config"] in _PLANAR_CONFIGS + (_EPIPOLAR_CONFIGS if is_estimated else ())
        if not may_change or np.array_equal(before, after, equal_nan=True):
            continue
        both = [_stored_camera(row.get(f"camera{n}"), cameras[name]) for n, name in enumerate(pair, start=1)]
        outliers = database.outliers.get(pair, matches[:0])
        with np.errstate(all="ignore"):
            changes, wrong = _updated(row, both, before, after)
            fitting = _fitting(row, changes, matched_points(refined, pair, outliers), before)
        cells: Row = {name: values.tobytes() for name, values in changes.items()}
        if wrong.any() or fitting.any():
            kept = np.concatenate([matches[~wrong], outliers[fitting]])
            cells |= {"rows": len(kept), "data": kept.astype("<u4").tobytes()}
            dropped, regained = dropped + wrong.sum(), regained + fitting.sum()
        if cells:
            database.store_verified(pair_id, cells)
    if dropped or regained:
        log.info("Dropped %d verified matches that no longer fit; added %d that now do.", dropped, regained)


def _fitting(row: Row, changes: Row, outliers: np.ndarray, verified_before: np.ndarray) -> np.ndarray:
    """Which outliers now fit F as well as the verified matches had to, which keeps a stricter threshold."""
    if row["F"] is None or "F" not in changes or not outliers.size:
        return np.zeros(outliers.shape[1], bool)
    tolerance = min(TOLERANCE, np.fmax.reduce(two_view.sampson_errors(row["F"], *verified_before)))
    fitting = two_view.sampson_errors(changes["F"], *outliers) <= tolerance
    if row["config"] in _PLANAR_CONFIGS:  # a plane leaves F open, and wrong matches can meet it by chance
        fitting &= "H" in changes and two_view.transfer_errors(changes["H"], *outliers) <= TOLERANCE
    return fitting


def _updated(row: Row, cameras: Cameras, before: np.ndarray, after: np.ndarray) -> tuple[Row, np.ndarray]:
    """The arrays that change, and which matches are wrong. Points are (2, M, 2), in COLMAP's pixels."""
    fits = {name: fit for name in _MODELS if (fit := _fit(name, row[name], cameras, before, after))}
    if not fits.keys() - (() if row["config"] in _PLANAR_CONFIGS else {"H"}):
        # Scripts that import matches store a placeholder, and their tolerance is unknown.
        ends0, ends1 = after[:, np.isfinite(after).all(axis=(0, 2))]
        first = cv2.findFundamentalMat(ends0, ends1, cv2.FM_LMEDS)[0] if len(ends0) >= _FEWEST else None
        fit = _fit("F", first, cameras, after, after)
        return {"F": fit.matrix} if fit else {}, np.zeros(after.shape[1], bool)
    changes = {name: fit.matrix for name, fit in fits.items()}
    errors_before = np.fmin.reduce([fit.errors_before for fit in fits.values()])
    errors = np.fmin.reduce([fit.errors for fit in fits.values()])
    # A tighter bound lowers the reprojection error, but loses observations and makes weak cameras worse.
    wrong = errors > max(TOLERANCE, np.fmax.reduce(errors_before))
    if row["qvec"] is not None and (row["tvec"] is not None or row["config"] == _PANORAMIC):
        changes |= _pose(row | changes, cameras, after[:, np.isfinite(errors) & ~wrong])
    return changes, wrong


def _fit(name: str, matrix: Any, cameras: Cameras, before: np.ndarray, after: np.ndarray) -> _Fit | None:
    """The matrix fitted again. None if it never described the matches or, for H, any plane among them."""
    if matrix is None:
        return None
    (errors_of, refit), pixels = _MODELS[name], 1.0
    if name == "E":
        pixels = (cameras[0].mean_focal_length() + cameras[1].mean_focal_length()) / 2
        before, after = (np.array([cameras[i].cam_from_img(p[i]) for i in (0, 1)]) for p in (before, after))
    errors_before, start = pixels * errors_of(matrix, *before), pixels * errors_of(matrix, *after)
    close = np.fmin(errors_before, start) <= (1 if name == "H" else 4) * TOLERANCE
    if len(rows := np.flatnonzero(close & np.isfinite(start))) < max(_FEWEST, (name != "H") * len(close) / 2):
        return None
    rows = rows[:: -(-len(rows) // _MOST)]
    try:
        errors = pixels * errors_of(fitted := refit(matrix, after[0][rows], after[1][rows]), *after)
    except np.linalg.LinAlgError:
        return None
    is_better = np.sort(errors[rows])[len(rows) // 2] <= np.sort(start[rows])[len(rows) // 2]
    return _Fit(fitted, errors_before, errors) if is_better else _Fit(matrix, errors_before, start)


def _pose(row: Row, cameras: Cameras, points: np.ndarray) -> Row:
    """The relative pose that COLMAP derives from the row's matrices, if it finds one of the same kind."""
    if row[{2: "E", 3: "F"}.get(row["config"], "H")] is None:
        return {}
    geometry = pycolmap.TwoViewGeometry(**{name: row[name] for name in _MODELS if row[name] is not None})
    geometry.config = pycolmap.TwoViewGeometryConfiguration(row["config"])
    geometry.inlier_matches = np.arange(points.shape[1], dtype=np.uint32).repeat(2).reshape(-1, 2)
    found = pycolmap.estimate_two_view_geometry_pose(cameras[0], points[0], cameras[1], points[1], geometry)
    if not found or (pose := geometry.cam2_from_cam1) is None or not np.isfinite(pose.matrix()).all():
        return {}
    rotation = {"qvec": np.roll(pose.rotation.quat, 1)}
    return rotation if row["config"] == _PANORAMIC else rotation | {"tvec": pose.translation}


def _stored_camera(blob: object, default: pycolmap.Camera) -> pycolmap.Camera:
    """The camera that a pair's E holds for. From 4.2, COLMAP may estimate a focal length with the pair."""
    size = CAMERA_HEADER.size
    if not isinstance(blob, bytes) or (params := stored_numbers(blob[size:], len(default.params))) is None:
        return default
    if CAMERA_HEADER.unpack(blob[:size])[1] != default.model.value:
        return default
    return pycolmap.Camera(model=default.model, width=default.width, height=default.height, params=params)
