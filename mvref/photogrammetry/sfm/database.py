"""Writing a new COLMAP database, and changing its cameras."""

import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mvref.colmap_api import COLMAP_4, pycolmap
from mvref.features import Features
from mvref.geometry.cameras import PIXEL_CENTRE
from mvref.graph import Pair
from mvref.io.colmap.database import Database, connected
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import MatchedKeypoints
from mvref.matching import verification
from mvref.matching.two_view import TwoView
from mvref.photogrammetry.formats.positions import gps_position
from mvref.photogrammetry.sfm.guesses import Cameras

_SCRATCH = ".mvref-scratch-"
_CAMERA = 0  # COLMAP's type of sensor
_SIFT, _UNDEFINED = 0, -1  # its types of descriptor
_FROM_COLMAP = np.array([[1, 0, -PIXEL_CENTRE], [0, 1, -PIXEL_CENTRE], [0, 0, 1]])  # pixels


@contextmanager
def quiet_colmap() -> Iterator[None]:
    """Silence COLMAP's hundreds of log lines. A database that it cannot write becomes an `OSError`."""
    level, pycolmap.logging.minloglevel = pycolmap.logging.minloglevel, 3
    try:
        yield
    except (RuntimeError, sqlite3.OperationalError) as error:
        if isinstance(error, RuntimeError) and "database" not in str(error):
            raise
        raise OSError(f"COLMAP cannot write its database; is the disk full? ({error})") from error
    finally:
        pycolmap.logging.minloglevel = level


@contextmanager
def scratch_beside(database: Path) -> Iterator[Path]:
    """A temporary folder on the database's disk, which has room for copies of it."""
    with tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=database.parent) as scratch:
        yield Path(scratch)


def remove_scratch(folder: Path) -> None:
    """Remove what `scratch_beside` made there for a process that was killed."""
    for scratch in folder.glob(f"{_SCRATCH}*"):
        shutil.rmtree(scratch, ignore_errors=True)


def write_database(
    path: Path,
    photos: ImageSet,
    cameras: Cameras,
    features: Callable[[str], Features],
    views: Mapping[Pair, TwoView],
    is_sift: bool,
) -> None:
    """Ids follow the sorted names, and each pair of `views` is in that order."""
    ids = {name: number for number, name in enumerate(sorted(photos.sources), start=1)}
    pycolmap.Database.open(path).close()
    with connected(path) as database:
        sql, typed, database.ids = database.sql, "type" in database.columns("descriptors"), ids
        sql.executemany("INSERT INTO images (name, image_id, camera_id) VALUES (?, ?, 1)", ids.items())
        for name, image_id in ids.items():
            found = features(name)
            shapes = [] if found.shapes is None else [found.shapes.reshape(-1, 4)]
            points = np.hstack([found.keypoints + PIXEL_CENTRE, *shapes]).astype("<f4")
            _insert(sql, "keypoints", points, image_id=image_id)
            if is_sift:
                descriptors = np.rint(512 * found.descriptors).clip(0, 255).astype(np.uint8).reshape(-1, 128)
            else:
                descriptors = np.ascontiguousarray(found.descriptors, "<f4").view(np.uint8)
            kind = {"type": _SIFT if is_sift else _UNDEFINED} if typed else {}
            _insert(sql, "descriptors", descriptors, image_id=image_id, **kind)
        _write_views(database, views)
    set_cameras(path, cameras)
    places = {ids[name]: gps_position(photos.exif(name)) for name in ids}
    _add_positions(path, {i: at for i, at in places.items() if at is not None and np.isfinite(at).all()})


def add_keypoints(path: Path, added: MatchedKeypoints, views: Mapping[Pair, TwoView]) -> None:
    """Append keypoints, with descriptors of zeros, and replace the matches of the pairs in `views`."""
    with connected(path) as database:
        for name, points in added.keypoints.items():
            rows = np.hstack([points + PIXEL_CENTRE, added.shapes[name].reshape(-1, 4)]).astype("<f4")
            for table in ("keypoints", "descriptors"):
                query = f"SELECT rows, cols, data FROM {table} WHERE image_id = ?"
                count, cols, data = database.sql.execute(query, (database.ids[name],)).fetchone()
                tail = rows[:, :cols].tobytes() if table == "keypoints" else bytes(cols * len(rows))
                cells = count + len(rows), (data or b"") + tail, database.ids[name]
                database.sql.execute(f"UPDATE {table} SET rows = ?, data = ? WHERE image_id = ?", cells)
        _write_views(database, views)


def set_cameras(path: Path, cameras: Cameras) -> None:
    """Replace all cameras, each in a rig by itself. Every image is a frame with the image's id."""
    with connected(path) as database:
        run = database.sql.execute
        for table in ("frame_data", "frames", "rig_sensors", "rigs", "cameras"):
            run(f"DELETE FROM {table}")
        for number, camera in {camera.camera_id: camera for camera in cameras.values()}.items():
            cells = camera.model.value, camera.width, camera.height, camera.params.astype("<f8").tobytes()
            run("INSERT INTO cameras VALUES (?,?,?,?,?,?)", (number, *cells, camera.has_prior_focal_length))
            run("INSERT INTO rigs VALUES (?, ?, ?)", (number, number, _CAMERA))
        for name, image_id in database.ids.items():
            run("UPDATE images SET camera_id = ? WHERE image_id = ?", (cameras[name].camera_id, image_id))
        run("INSERT INTO frames SELECT image_id, camera_id FROM images")
        run("INSERT INTO frame_data SELECT image_id, image_id, camera_id, ? FROM images", (_CAMERA,))
        if "corr_sensor_id" in database.columns("pose_priors"):
            camera_of = "SELECT camera_id FROM images WHERE image_id = corr_data_id"
            run(f"UPDATE pose_priors SET corr_sensor_id = ({camera_of})")


def image_ids(path: Path) -> dict[str, int]:
    with connected(path) as database:
        return database.ids


def read_cameras(path: Path) -> Cameras:
    with connected(path) as database:
        return verification.read_cameras(database, list(database.ids))


def _write_views(database: Database, views: Mapping[Pair, TwoView]) -> None:
    for pair, view in sorted(views.items()):
        key = {"pair_id": database.pair_id(pair)}
        _insert(database.sql, "matches", view.matches.astype("<u4"), **key)
        _insert(database.sql, "two_view_geometries", view.inliers.astype("<u4"), **key, **_geometry(view))


def _insert(sql: sqlite3.Connection, table: str, matrix: np.ndarray, **columns: object) -> None:
    values = columns | {"rows": matrix.shape[0], "cols": matrix.shape[1], "data": matrix.tobytes() or None}
    sql.execute(f"REPLACE INTO {table} ({', '.join(values)}) VALUES (:{', :'.join(values)})", values)


def _geometry(view: TwoView) -> dict[str, object]:
    kinds = pycolmap.TwoViewGeometryConfiguration
    named = {"E": kinds.CALIBRATED, "H": kinds.PLANAR_OR_PANORAMIC, "F": kinds.UNCALIBRATED}
    kind = next((kind for key, kind in named.items() if key in view.matrices), kinds.UNDEFINED)
    left = {"F": _FROM_COLMAP.T, "H": np.linalg.inv(_FROM_COLMAP)}
    matrices = {key: left[key] @ m @ _FROM_COLMAP if key in left else m for key, m in view.matrices.items()}
    return {"config": kind.value} | {key: matrix.astype("<f8").tobytes() for key, matrix in matrices.items()}


def _add_positions(path: Path, positions: Mapping[int, np.ndarray]) -> None:
    """Store them as pose priors, with which COLMAP's `model_aligner` can place a model on the earth."""
    with pycolmap.Database.open(path) as database:
        for image_id, position in positions.items():
            prior = pycolmap.PosePrior()
            prior.position = np.array(position)
            prior.coordinate_system = pycolmap.PosePriorCoordinateSystem.WGS84
            if COLMAP_4:
                prior.corr_data_id = database.read_image(image_id).data_id
                database.write_pose_prior(prior)
            else:
                database.write_pose_prior(image_id, prior)  # type: ignore[arg-type]
