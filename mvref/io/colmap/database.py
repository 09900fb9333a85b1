"""COLMAP databases of any version, through plain SQL, which leaves their schema as it is."""

import logging
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mvref.errors import InputError
from mvref.geometry.two_view import sampson_errors
from mvref.graph import Pair
from mvref.io import limits
from mvref.io.descriptors import descriptor_cosines
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import MatchedKeypoints, checked_indices, informative, similarity_shapes

PIXEL_CENTRE = 0.5  # of the first pixel, in COLMAP's coordinates
PAIR_BASE = 2147483647
VERIFIED_TABLES = ("two_view_geometries", "inlier_matches")  # the second is the name before 2018
TOLERANCE = 4.0  # COLMAP's default, in pixels: of the epipolar error, and of a match that stands still
_LEAST_INLIERS = 15  # COLMAP's default
_ROUNDING = 0.01  # pixels
_SINGLE_MODEL_CONFIGS = (2, 3, 4, 5, 6)  # from calibrated to planar or panoramic

log = logging.getLogger(__name__)

Matches = dict[Pair, np.ndarray]


class Database:
    """A connection to a database. Messages call it `path`."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self.sql, self.path = connection, path
        self.tables = {name for (name,) in self.sql.execute("SELECT name FROM sqlite_master")}
        if missing := [table for table in ("cameras", "images", "keypoints") if table not in self.tables]:
            raise InputError(f"{path}: not a COLMAP database: it has no table {', '.join(missing)}")
        self.ids: dict[str, int] = {}
        self.camera_ids: dict[str, int] = {}
        for image_id, name, camera_id in connection.execute("SELECT image_id, name, camera_id FROM images"):
            name = name.decode(errors="surrogateescape") if isinstance(name, bytes) else name
            if not isinstance(image_id, int) or not isinstance(name, str) or name in self.ids:
                raise InputError(f"{path}: image {image_id!r} has a missing, repeated or invalid name or id")
            self.ids[name], self.camera_ids[name] = image_id, camera_id
        self.names = {image_id: name for name, image_id in self.ids.items()}
        self.outliers: dict[Pair, np.ndarray] = {}  # the unverified matches that `verified_only` has let in

    def columns(self, table: str) -> list[str]:
        return [name for (name,) in self.sql.execute("SELECT name FROM pragma_table_info(?)", (table,))]

    def pair_id(self, pair: Pair) -> int:
        return self.ids[pair[0]] * PAIR_BASE + self.ids[pair[1]]

    def verified_table(self) -> str | None:
        return next((table for table in VERIFIED_TABLES if table in self.tables), None)

    def was_verified(self) -> bool:
        """Whether any pair has a verdict. Matching without verification leaves empty, undefined rows."""
        table = self.verified_table()
        if table is None:
            return False
        verdict = "rows > 0 OR config > 0" if "config" in self.columns(table) else "rows > 0"
        return self.sql.execute(f"SELECT 1 FROM {table} WHERE {verdict} LIMIT 1").fetchone() is not None

    def verified_matches(self, keypoints: Mapping[str, np.ndarray]) -> dict[Pair, np.ndarray]:
        table = self.verified_table()
        return dict(self._matches(table, keypoints)) if table else {}

    def store_verified(self, pair_id: int, values: Mapping[str, object]) -> None:
        """Store a pair's geometry. Columns that the user added keep their values."""
        table, cells = self.verified_table(), (*values.values(), pair_id)
        changes = ", ".join(f"{name} = ?" for name in values)
        if not self.sql.execute(f"UPDATE {table} SET {changes} WHERE pair_id = ?", cells).rowcount:
            slots = ", ".join("?" * len(cells))
            self.sql.execute(f"INSERT INTO {table} ({', '.join(values)}, pair_id) VALUES ({slots})", cells)

    def read_scene(self, verified_only: bool = False) -> MatchedKeypoints:
        """Keypoints, matches and shapes. Each pair is named with the smaller id first.

        `verified_only` leaves out the rejected pairs, and the matches that a user may have rejected.
        """
        self._check_total("keypoints", limits.MAX_TOTAL_KEYPOINTS, "keypoints")
        keypoints, shapes = {}, {}
        for name in self.ids:
            stored = self._keypoints(name)
            keypoints[name] = _from_colmap(stored)
            if (shape := _shapes(stored)) is not None and informative(shape):
                shapes[name] = shape
        matches = dict(self._matches("matches", keypoints))
        verified = self.verified_matches(keypoints)
        if verified_only:
            self.outliers = self._ransac_outliers(keypoints, matches, verified)
            for pair, rows in self.outliers.items():
                verified[pair] = np.concatenate([verified[pair], rows])
            return MatchedKeypoints(keypoints, verified, shapes=shapes)
        for pair, rows in verified.items():
            matches[pair] = _with_verified(matches[pair], rows) if pair in matches else rows
        return MatchedKeypoints(keypoints, matches, shapes=shapes)

    def _ransac_outliers(
        self, keypoints: Mapping[str, np.ndarray], tentative: Matches, verified: Matches
    ) -> Matches:
        """The matches of verified pairs that only COLMAP's RANSAC rejected, and not the user.

        RANSAC judged the keypoints before refinement, so some of its outliers are right matches between
        poorly placed keypoints. Left out of the refinement, their ends drift apart, and the model loses
        observations. A user's rejections must stand, though: if any pair shows a sign of a filter, or of
        another program, no rejected match is used at all.
        """
        table = self.verified_table()
        if not table or not {"config", "F"} <= set(self.columns(table)) or verified.keys() - tentative.keys():
            return {}
        query, found = f"SELECT config, F FROM {table} WHERE pair_id = ?", Matches()
        for pair, rows in tentative.items():
            stored = self.sql.execute(query, (self.pair_id(pair),)).fetchone()
            verdict = stored and (stored[0], stored_matrix(stored[1]), verified.get(pair, rows[:0]))
            points0, points1 = matched_points(keypoints, pair, rows)
            if (outliers := ransac_outliers(rows, points0, points1, verdict)) is None:
                log.debug("The verification of %s and %s was filtered, so rejected matches stay out", *pair)
                return {}
            found |= {pair: outliers} if len(outliers) else {}
        return found

    def check_sizes(self, images: ImageSet, names: list[str]) -> None:
        """Refuse images whose size is not their camera's."""
        sizes = {row[0]: row[1:] for row in self.sql.execute("SELECT camera_id, width, height FROM cameras")}
        for name in (name for name in names if self.camera_ids[name] not in sizes):
            raise InputError(f"{self.path}: the camera of {name}, {self.camera_ids[name]!r}, is missing")
        images.check_sizes({name: sizes[self.camera_ids[name]] for name in names}, self.path)

    def with_scores(self, scene: MatchedKeypoints) -> MatchedKeypoints:
        if "descriptors" not in self.tables:
            return scene
        kind = "type" if "type" in self.columns("descriptors") else "NULL"
        query = f"SELECT rows, cols, data, {kind} FROM descriptors WHERE image_id = ?"

        def load(name: str) -> np.ndarray | None:
            row = self.sql.execute(query, (self.ids[name],)).fetchone()
            stored = _descriptors(f"{self.path}: descriptors of {name}", *row) if row else None
            # Descriptors of another count were left behind when the keypoints were replaced.
            return stored if row and row[0] == len(scene.keypoints[name]) else None

        return replace(scene, scores=descriptor_cosines(scene.matches, load))

    def write_keypoints(self, keypoints: Mapping[str, np.ndarray]) -> None:
        """Change x and y of the keypoints that moved. Every other byte stays."""
        for name, points in keypoints.items():
            stored = self._keypoints(name).copy()
            moved = (points != _from_colmap(stored)).any(axis=1) & np.isfinite(points).all(axis=1)
            if moved.any():
                stored[moved, :2] = points[moved] + PIXEL_CENTRE
                self.sql.execute("UPDATE keypoints SET data = ? WHERE image_id = ?", (stored, self.ids[name]))

    def _keypoints(self, name: str) -> np.ndarray:
        query = "SELECT rows, cols, data FROM keypoints WHERE image_id = ?"
        rows, cols, data = self.sql.execute(query, (self.ids[name],)).fetchone() or (0, 2, None)
        where = f"{self.path}: keypoints of {name}"
        return _matrix(rows, cols, data, "<f4", (2, 4, 6), limits.MAX_KEYPOINTS, where)

    def _matches(self, table: str, keypoints: Mapping[str, np.ndarray]) -> Iterator[tuple[Pair, np.ndarray]]:
        if table not in self.tables:
            return
        self._check_total(table, limits.MAX_MATCHES, "matches")
        orphans = 0
        for pair_id, rows, cols, data in self.sql.execute(f"SELECT pair_id, rows, cols, data FROM {table}"):
            if not isinstance(pair_id, int):
                raise InputError(f"{self.path}: {pair_id!r} in the table {table} is not a pair id")
            id0, id1 = divmod(pair_id, PAIR_BASE)
            if id0 not in self.names or id1 not in self.names:  # deleting an image leaves its matches
                orphans += bool(rows)
                continue
            pair = self.names[id0], self.names[id1]
            where = f"{self.path}: {table} of {pair[0]} and {pair[1]}"
            indices = _matrix(rows, cols, data, "<u4", (2,), limits.MAX_PAIR_MATCHES, where)
            if len(indices) and id0 != id1:
                yield pair, checked_indices(indices, pair, keypoints, where)
        if orphans:
            log.warning("%s: ignoring %d pairs in %s whose images are not in it", self.path, orphans, table)

    def _check_total(self, table: str, limit: int, what: str) -> None:
        (total,) = self.sql.execute(f"SELECT max(0, min(total(rows), 1e18)) FROM {table}").fetchone()
        limits.check_limit(int(total or 0), limit, f"{what} in the table {table}", self.path)


@contextmanager
def connected(path: Path) -> Iterator[Database]:
    """Yield a database of ours, and keep the changes to it if the block succeeds."""
    with closing(sqlite3.connect(path)) as connection, connection:
        yield Database(connection, path)


def matched_points(keypoints: Mapping[str, np.ndarray], pair: Pair, rows: np.ndarray) -> np.ndarray:
    """Both ends of a pair's matches, as (2, M, 2) in COLMAP's pixels."""
    return np.stack([keypoints[pair[0]][rows[:, 0]], keypoints[pair[1]][rows[:, 1]]]) + PIXEL_CENTRE


def ransac_outliers(
    tentative: np.ndarray, points0: np.ndarray, points1: np.ndarray, verdict: Any
) -> np.ndarray | None:
    """A pair's outliers, from its stored config, F and inliers. None if COLMAP would not have left those.

    COLMAP keeps the inliers of whichever model has the most, so never fewer than fit the stored F.
    """
    if verdict is None:
        return tentative[:0] if len(tentative) < _LEAST_INLIERS else None
    (config, fundamental, verified), count = verdict, len(verdict[2])
    if (count and config not in _SINGLE_MODEL_CONFIGS) or (not count and fundamental is None):
        return tentative[:0]
    if fundamental is None:
        return None
    with np.errstate(all="ignore"):
        fitting = (sampson_errors(fundamental, points0, points1) < TOLERANCE - _ROUNDING).sum()
        # An overlay's matches are filtered before RANSAC, which leaves no other trace.
        moves = np.linalg.norm(points1 - points0, axis=1) > TOLERANCE
    if not count:
        return tentative[:0] if fitting < _LEAST_INLIERS else None
    is_verified = np.isin(_keys(tentative), _keys(verified))
    is_plausible = count / 2 <= fitting <= count and is_verified.sum() == count
    return tentative[~is_verified & moves] if is_plausible else None


def _keys(matches: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matches).view(np.int64).ravel()


def stored_matrix(blob: object) -> np.ndarray | None:
    values = stored_numbers(blob, 9)
    return None if values is None else values.reshape(3, 3)


def stored_numbers(blob: object, count: int) -> np.ndarray | None:
    """A blob's doubles; None for what is unset, which COLMAP before 4.0 stores as zeros."""
    if not isinstance(blob, bytes) or len(blob) != 8 * count:
        return None
    values = np.frombuffer(blob, "<f8")
    return values if np.isfinite(values).all() and values.any() else None


def _matrix(
    rows: Any, cols: Any, data: Any, dtype: str, widths: tuple[int, ...], limit: int, where: str
) -> np.ndarray:
    _value_bytes(rows, cols, data, (4,), limit, where)
    if rows and cols not in widths:
        raise InputError(f"{where}: {cols} columns, where COLMAP has {' or '.join(map(str, widths))}")
    return np.frombuffer(data or b"", dtype).reshape(rows, cols if rows else 2)


def _value_bytes(rows: Any, cols: Any, data: Any, sizes: tuple[int, ...], limit: int, where: str) -> int:
    """Which of `sizes` each of a blob's values has."""
    if not (all(isinstance(n, int) and n >= 0 for n in (rows, cols)) and isinstance(data, bytes | None)):
        raise InputError(f"{where}: the size {rows!r} x {cols!r} is invalid, or the data is not a blob")
    limits.check_limit(rows, limit, "rows", where)
    if (size := {rows * cols * size: size for size in sizes}.get(length := len(data or b""))) is None:
        raise InputError(f"{where}: the blob has {length} bytes, the wrong length for {rows} x {cols} values")
    return size


def _descriptors(where: str, rows: Any, cols: Any, data: Any, kind: Any) -> np.ndarray | None:
    """(N, D). `cols` should count bytes, but scripts that store floats often make it count values."""
    size = _value_bytes(rows, cols, data, (1, 2, 4, 8), limits.MAX_KEYPOINTS, where)
    if not data:
        return None
    stored = np.frombuffer(data, f"<f{size}" if size > 1 else np.uint8).reshape(rows, cols)
    if size > 1 or cols % 4:
        return stored
    are_floats = kind in (1, 2, 3, 4) or (cols != 128 and _look_like_floats(stored[:64].view("<f4")))
    return stored.view("<f4") if are_floats else stored


def _look_like_floats(sample: np.ndarray) -> bool:
    """Whether these are floats, where the schema has no true type. Bytes would span every exponent."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(sample[sample != 0])
        return bool(sizes.size) and bool(((sizes > 1e-8) & (sizes < 1e4)).mean() > 0.95)


def _from_colmap(stored: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # signalling NaNs
        return stored[:, :2].astype(np.float64) - PIXEL_CENTRE


def _shapes(stored: np.ndarray) -> np.ndarray | None:
    if stored.shape[1] == 4:
        return similarity_shapes(stored[:, 2], stored[:, 3])
    return stored[:, 2:].reshape(-1, 2, 2).copy() if stored.shape[1] == 6 else None


def _with_verified(tentative: np.ndarray, verified: np.ndarray) -> np.ndarray:
    """Add the matches that only guided matching found, in place of those that they contradict."""
    known, keys = np.sort(_keys(tentative)), _keys(verified)
    extra = verified[known.take(known.searchsorted(keys), mode="clip") != keys]  # quicker than isin
    if not len(extra):
        return tentative
    contradicted = np.isin(tentative[:, 0], extra[:, 0]) | np.isin(tentative[:, 1], extra[:, 1])
    return np.concatenate([tentative[~contradicted], extra])
