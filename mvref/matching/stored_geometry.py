"""Bringing a database's own verification up to date with refined keypoints.

The user's choices stand: no pair is added, and each keeps its configuration. Its matrices and pose are fitted
again, and a match goes only if it has left both COLMAP's tolerance and the user's own. The only matches that
are added are those that RANSAC alone had rejected, and that now fit.
"""

import logging
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import cast

import cv2
import numpy as np

from mvref.colmap_api import pycolmap
from mvref.geometry import two_view
from mvref.graph import Pair
from mvref.io.colmap.database import PIXEL_CENTRE, Database, stored_matrix, stored_numbers
from mvref.io.colmap.outliers import TOLERANCE

# From calibrated to planar or panoramic. Watermarks, multiple models and rigs are not one pair's geometry.
_EPIPOLAR_CONFIGS, _PLANAR_CONFIGS = (2, 3), (4, 5, 6)
_FEWEST, _MOST = 10, 1000  # matches to fit to
_CAMERA_HEADER = struct.Struct("<IiQQ?Q")  # id, model, width, height, has a prior, number of parameters
_COLUMNS = ("config", "F", "E", "H", "qvec", "tvec", "camera1", "camera2")

log = logging.getLogger(__name__)

Cameras = tuple[pycolmap.Camera, pycolmap.Camera]
Points = tuple[np.ndarray, np.ndarray]  # (M, 2) in each image, in COLMAP's convention
Row = dict[str, object]  # by column


@dataclass(frozen=True)
class _Fit:
    matrix: np.ndarray
    errors_before: np.ndarray  # (M,) pixels: the given keypoints under the stored matrix
    errors: np.ndarray  # the refined ones under `matrix`


def update_geometries(
    database: Database,
    cameras: Mapping[str, pycolmap.Camera],
    given: Mapping[str, np.ndarray],
    refined: Mapping[str, np.ndarray],
) -> None:
    table = database.verified_table()
    columns = [name for name in _COLUMNS if table and name in database.columns(table)]
    if not {"config", "F"} <= set(columns):  # before 2018, no geometry was stored
        return
    query = f"SELECT {', '.join(columns)} FROM {table} WHERE pair_id = ?"
    dropped = regained = total = 0
    for pair, matches in database.verified_matches(given).items():
        pair_id = database.pair_id(pair)
        before, after = _points(given, pair, matches), _points(refined, pair, matches)
        stored = dict(zip(columns, database.sql.execute(query, (pair_id,)).fetchone(), strict=True))
        total += len(matches)
        if np.array_equal(before, after, equal_nan=True) or not _was_estimated(stored):
            continue
        with np.errstate(all="ignore"):
            changes, wrong = _updated(stored, (cameras[pair[0]], cameras[pair[1]]), before, after)
            outliers = database.outliers.get(pair, matches[:0])
            fitting = _fitting(stored, changes, _points(refined, pair, outliers), before)
        if wrong.any() or fitting.any():
            kept = np.concatenate([matches[~wrong], outliers[fitting]])
            changes |= {"rows": len(kept), "data": kept.astype("<u4").tobytes()}
            dropped, regained = dropped + int(wrong.sum()), regained + int(fitting.sum())
        if changes:
            database.store_verified(pair_id, changes)
    if dropped:
        log.info("Dropped %s of %s verified matches, which no longer fit.", f"{dropped:,}", f"{total:,}")
    if regained:
        log.info(
            "Verified %s more matches, which only their keypoints' errors had kept out.", f"{regained:,}"
        )


def _fitting(stored: Row, changes: Row, outliers: Points, verified_before: Points) -> np.ndarray:
    """Which outliers now fit F as well as the verified matches had to, which keeps a stricter threshold."""
    old, new = stored_matrix(stored["F"]), stored_matrix(changes.get("F"))
    if old is None or new is None or not len(outliers[0]):
        return np.zeros(len(outliers[0]), bool)
    tolerance = min(TOLERANCE, np.fmax.reduce(two_view.sampson_errors(old, *verified_before)))
    fitting = two_view.sampson_errors(new, *outliers) <= tolerance
    if stored["config"] in _PLANAR_CONFIGS:  # a plane leaves F open, and wrong matches can meet it by chance
        plane = stored_matrix(changes.get("H"))
        fitting &= plane is not None and two_view.transfer_errors(plane, *outliers) <= TOLERANCE
    return fitting


def _points(keypoints: Mapping[str, np.ndarray], pair: Pair, matches: np.ndarray) -> Points:
    points0, points1 = (
        keypoints[name][rows] + PIXEL_CENTRE for name, rows in zip(pair, matches.T, strict=True)
    )
    return points0, points1


def _was_estimated(stored: Row) -> bool:
    """Two views give no scale. A translation that has one came from known poses, which outrank any fit."""
    if stored["config"] in _EPIPOLAR_CONFIGS:
        translation = stored_numbers(stored.get("tvec"), 3)
        return translation is None or abs(float(np.hypot.reduce(translation)) - 1) < 1e-6
    return stored["config"] in _PLANAR_CONFIGS


def _updated(stored: Row, cameras: Cameras, before: Points, after: Points) -> tuple[Row, np.ndarray]:
    """The columns that change, and which matches are wrong."""
    cameras = (
        _stored_camera(stored.get("camera1"), cameras[0]),
        _stored_camera(stored.get("camera2"), cameras[1]),
    )
    fits = {
        "F": _fit(
            stored_matrix(stored["F"]), two_view.sampson_errors, two_view.refit_fundamental, before, after
        ),
        "E": _fit_essential(stored_matrix(stored.get("E")), cameras, before, after),
        "H": _fit_homography(stored_matrix(stored.get("H")), before, after),
    }
    planar = stored["config"] in _PLANAR_CONFIGS
    if not (fits["F"] or fits["E"] or (planar and fits["H"])):
        # Scripts that import matches store a placeholder, and their tolerance is unknown.
        changes: Row = {"F": matrix.tobytes()} if (matrix := _first_fundamental(after)) is not None else {}
        return changes, np.zeros(len(after[0]), bool)
    found = {name: fit for name, fit in fits.items() if fit}
    changes = {name: fit.matrix.tobytes() for name, fit in found.items()}
    errors_before = np.fmin.reduce([fit.errors_before for fit in found.values()])
    errors = np.fmin.reduce([fit.errors for fit in found.values()])
    # A tighter bound lowers the reprojection error, but loses observations and makes weak cameras worse.
    wrong = errors > max(TOLERANCE, np.fmax.reduce(errors_before))
    if stored_numbers(stored.get("tvec"), 3) is not None or stored["config"] == 5:  # a panorama only rotates
        kept = np.isfinite(errors) & ~wrong
        changes |= _pose(stored | changes, cameras, (after[0][kept], after[1][kept]))
    return changes, wrong


def _fit(
    matrix: np.ndarray | None,
    errors_of: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    refit: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    before: Points,
    after: Points,
    pixels: float = 1.0,
    partial: bool = False,
) -> _Fit | None:
    """None if `matrix` never described the matches, or, if `partial`, any part of them."""
    if matrix is None:
        return None
    errors_before, start = pixels * errors_of(matrix, *before), pixels * errors_of(matrix, *after)
    close = np.fmin(errors_before, start) <= (1 if partial else 4) * TOLERANCE
    rows = np.flatnonzero(close & np.isfinite(start))
    if len(rows) < max(_FEWEST, 0 if partial else len(close) / 2):
        return None
    rows = rows[:: -(-len(rows) // _MOST)]
    try:
        fitted = refit(matrix, after[0][rows], after[1][rows])
    except np.linalg.LinAlgError:
        return None
    errors = pixels * errors_of(fitted, *after)
    if (
        np.sort(errors[rows])[len(rows) // 2] <= np.sort(start[rows])[len(rows) // 2]
    ):  # quicker than np.median
        return _Fit(fitted, errors_before, errors)
    return _Fit(matrix, errors_before, start)


def _fit_essential(matrix: np.ndarray | None, cameras: Cameras, before: Points, after: Points) -> _Fit | None:
    if matrix is None:
        return None

    def unprojected(points: Points) -> Points:
        return np.asarray(cameras[0].cam_from_img(points[0])), np.asarray(cameras[1].cam_from_img(points[1]))

    focal = (cameras[0].mean_focal_length() + cameras[1].mean_focal_length()) / 2
    return _fit(
        matrix,
        two_view.sampson_errors,
        two_view.refit_essential,
        unprojected(before),
        unprojected(after),
        focal,
    )


def _fit_homography(matrix: np.ndarray | None, before: Points, after: Points) -> _Fit | None:
    """In a scene with depth, it stays on the plane that it was found for."""
    return _fit(matrix, two_view.transfer_errors, two_view.refit_homography, before, after, partial=True)


def _first_fundamental(points: Points) -> np.ndarray | None:
    finite = np.isfinite(np.hstack(points)).all(axis=1)
    if finite.sum() < _FEWEST:
        return None
    matrix, _ = cv2.findFundamentalMat(points[0][finite], points[1][finite], cv2.FM_LMEDS)
    fit = _fit(matrix, two_view.sampson_errors, two_view.refit_fundamental, points, points)
    return fit.matrix if fit else None


def _pose(row: Row, cameras: Cameras, points: Points) -> Row:
    """The relative pose that COLMAP derives from the row's matrices, if it finds one of the same kind."""
    config = pycolmap.TwoViewGeometryConfiguration(cast(int, row["config"]))
    needed = "H" if row["config"] in _PLANAR_CONFIGS else "E" if row["config"] == 2 else "F"
    if stored_matrix(row.get(needed)) is None or stored_numbers(row.get("qvec"), 4) is None:
        return {}
    geometry = pycolmap.TwoViewGeometry()
    geometry.config = config
    geometry.inlier_matches = np.arange(len(points[0]), dtype=np.uint32).repeat(2).reshape(-1, 2)
    for name in ("F", "E", "H"):
        if (matrix := stored_matrix(row.get(name))) is not None:
            setattr(geometry, name, matrix)
    if not pycolmap.estimate_two_view_geometry_pose(cameras[0], points[0], cameras[1], points[1], geometry):
        return {}
    pose = geometry.cam2_from_cam1
    if pose is None or not np.isfinite(pose.matrix()).all():
        return {}
    if row["config"] == 5:
        return {"qvec": np.roll(pose.rotation.quat, 1).tobytes()}
    return {"qvec": np.roll(pose.rotation.quat, 1).tobytes(), "tvec": pose.translation.tobytes()}


def _stored_camera(blob: object, default: pycolmap.Camera) -> pycolmap.Camera:
    """From 4.2, COLMAP may estimate a focal length with the pair. Its E then holds for that camera."""
    size = _CAMERA_HEADER.size
    if not isinstance(blob, bytes) or (params := stored_numbers(blob[size:], len(default.params))) is None:
        return default
    if _CAMERA_HEADER.unpack(blob[:size])[1] != default.model.value:
        return default
    return pycolmap.Camera(model=default.model, width=default.width, height=default.height, params=params)
