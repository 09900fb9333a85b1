"""A small scene with exact truth, and writers that store it as COLMAP and hloc do."""

import hashlib
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import cv2
import h5py
import numpy as np
from PIL import Image
from skimage.data import astronaut, coffee, gravel, immunohistochemistry

import mvref
from mvref.cli.commands import main

NAMES = ("a.png", "b.png", "c.png")
SIZE = (240, 180)
COUNT, MATCHED = 64, 60


@dataclass(frozen=True)
class Sample:
    images: dict
    keypoints: dict  # float32 multiples of 1/64, so that adding half a pixel is exact
    matches: dict

    def renamed(self, names):
        new = dict(zip(self.images, names, strict=True))
        return Sample(
            {new[name]: image for name, image in self.images.items()},
            {new[name]: points for name, points in self.keypoints.items()},
            {(new[a], new[b]): rows for (a, b), rows in self.matches.items()},
        )

    def with_keypoints(self, change):
        return replace(
            self, keypoints={name: change(points.copy()) for name, points in self.keypoints.items()}
        )

    def refine(self, scores=None, **options):
        return mvref.refine(self.images, self.keypoints, self.matches, scores, **options).keypoints


def _view_from_photo(view):
    warp = cv2.getRotationMatrix2D((250, 170), 7.0 * view, 1 + 0.04 * view)
    return warp - [[0, 0, 130], [0, 0, 80]]


def _order(view):
    """Which scene point each keypoint of a view shows. It differs by view, so that swapped columns show."""
    return np.r_[np.roll(np.arange(MATCHED), 7 * view), MATCHED:COUNT]


def sample():
    images, keypoints, matches = _made()
    return Sample(
        *({key: value.copy() for key, value in part.items()} for part in (images, keypoints, matches))
    )


@cache
def _made():
    rng, photo = np.random.default_rng(0), astronaut()
    grey = cv2.cvtColor(photo, cv2.COLOR_RGB2GRAY)
    points = cv2.goodFeaturesToTrack(grey[105:235, 160:340], COUNT, 0.001, 8)[:, 0] + [160, 105]
    images, keypoints = {}, {}
    for view, name in enumerate(NAMES):
        warp = _view_from_photo(view)
        images[name] = cv2.warpAffine(photo, warp, SIZE, flags=cv2.INTER_CUBIC)
        noisy = points[_order(view)] @ warp[:, :2].T + warp[:, 2] + rng.normal(0, 0.8, points.shape)
        keypoints[name] = (np.round(noisy * 64) / 64).astype(np.float32)
    where = [np.argsort(_order(view))[:MATCHED] for view in range(3)]
    return (
        images,
        keypoints,
        {(NAMES[i], NAMES[j]): np.c_[where[i], where[j]] for i, j in combinations(range(3), 2)},
    )


@cache
def expected():
    """The clean sample's refined keypoints, view by view."""
    return list(sample().refine().values())


def disagreement(keypoints):
    """The median distance between the views of a point, once taken back to the photo."""
    back = []
    for view, points in enumerate(keypoints.values()):
        warp = cv2.invertAffineTransform(_view_from_photo(view))
        points = np.where(np.isfinite(points), points, np.nan)
        back.append((points[np.argsort(_order(view)), :2] @ warp[:, :2].T + warp[:, 2])[:MATCHED])
    return np.nanmedian([np.linalg.norm(a - b, axis=1) for a, b in combinations(back, 2)])


def assert_same(keypoints, tolerance=1e-3):
    assert len(keypoints) == 3
    for found, wanted in zip(keypoints.values(), expected(), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance)


def descriptors(view, noise=0.3):
    shared = np.random.default_rng(9).random((COUNT, 128))[_order(view)]
    values = shared + noise * np.random.default_rng(view).random((COUNT, 128))
    return (values / np.linalg.norm(values, axis=1, keepdims=True)).astype(np.float32)


def write_images(folder, images):
    for name, pixels in images.items():
        path = folder / name.replace("\\", "/")
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(path, "PNG", compress_level=1)
    return folder


_BLOBS = "INTEGER PRIMARY KEY NOT NULL, rows INTEGER NOT NULL, cols INTEGER NOT NULL, data BLOB"
_PRIOR = "CREATE TABLE pose_priors (image_id INTEGER PRIMARY KEY, position BLOB, coordinate_system INTEGER);"
_GEOMETRY = "config INTEGER NOT NULL, F BLOB, E BLOB, H BLOB, qvec BLOB, tvec BLOB"
_VERIFIED = f"CREATE TABLE two_view_geometries (pair_id {_BLOBS}, {_GEOMETRY});"
_RIGS = """
    CREATE TABLE rigs (rig_id INTEGER PRIMARY KEY, ref_sensor_id INTEGER, ref_sensor_type INTEGER);
    CREATE TABLE rig_sensors (rig_id INTEGER, sensor_id INTEGER, sensor_type INTEGER, sensor_from_rig BLOB);
    CREATE TABLE frames (frame_id INTEGER PRIMARY KEY, rig_id INTEGER);
    CREATE TABLE frame_data (frame_id INTEGER, data_id INTEGER, sensor_id INTEGER, sensor_type INTEGER);
    INSERT INTO rigs VALUES (1, 1, 0); INSERT INTO frames VALUES (1, 1);
    INSERT INTO frame_data VALUES (1, 1, 1, 0);
"""
_TYPED = "ALTER TABLE descriptors ADD type INTEGER NOT NULL DEFAULT 0;"
_AXES = ("qw", "qx", "qy", "qz", "tx", "ty", "tz")
_IMAGE_PRIORS = "".join(f"ALTER TABLE images ADD prior_{axis} REAL;" for axis in _AXES)
SCHEMAS = {
    "2017": _IMAGE_PRIORS + f"CREATE TABLE inlier_matches (pair_id {_BLOBS}, config INTEGER NOT NULL);",
    "3.8": _IMAGE_PRIORS + _VERIFIED + "PRAGMA user_version = 3800;",
    "3.10": _PRIOR + _VERIFIED,
    "3.12": _PRIOR + _VERIFIED + _RIGS + "ALTER TABLE pose_priors ADD position_covariance BLOB;",
    "4.0": _VERIFIED + _RIGS + _TYPED,
    "4.2": _VERIFIED.replace("tvec BLOB", "tvec BLOB, camera1 BLOB, camera2 BLOB") + _RIGS + _TYPED,
}


def pair_id(id0, id1):
    return id0 * 2147483647 + id1


def write_database(path, scene, schema="3.8", ids=(1, 2, 3), extra_columns=None):
    id_of = dict(zip(scene.images, ids, strict=True))
    with closing(sqlite3.connect(path)) as db, db:
        db.executescript(f"""
            PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF;
            CREATE TABLE cameras (camera_id INTEGER PRIMARY KEY, model INTEGER, width INTEGER, height INTEGER,
                                  params BLOB, prior_focal_length INTEGER);
            CREATE TABLE images (image_id INTEGER PRIMARY KEY, name TEXT UNIQUE, camera_id INTEGER);
            CREATE TABLE keypoints (image_id {_BLOBS});
            CREATE TABLE descriptors (image_id {_BLOBS});
            CREATE TABLE matches (pair_id {_BLOBS});
            {SCHEMAS[schema]}""")
        for name, image_id in id_of.items():
            height, width = scene.images[name].shape[:2]
            params = np.array([1.2 * width, width / 2, height / 2, 0]).tobytes()
            db.execute("INSERT INTO cameras VALUES (?, 2, ?, ?, ?, 0)", (image_id, width, height, params))
            db.execute(
                "INSERT INTO images (image_id, name, camera_id) VALUES (?, ?, ?)", (image_id, name, image_id)
            )
            points = scene.keypoints[name] + np.float32(0.5)
            points = points if extra_columns is None else np.c_[points, extra_columns].astype(np.float32)
            db.execute(
                "INSERT INTO keypoints VALUES (?, ?, ?, ?)", (image_id, *points.shape, points.tobytes())
            )
        for (a, b), rows in scene.matches.items():
            rows = (rows if id_of[a] < id_of[b] else rows[:, ::-1]).astype(np.uint32)
            key = pair_id(*sorted((id_of[a], id_of[b])))
            db.execute("INSERT INTO matches VALUES (?, ?, 2, ?)", (key, len(rows), rows.tobytes() or None))
    return path


def sql(path, statement, *values):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement, values).fetchall()


def database_keypoints(path):
    """The stored rows, in COLMAP's convention, by name."""
    rows = sql(
        path, "SELECT name, rows, cols, data FROM keypoints JOIN images USING (image_id) ORDER BY name"
    )
    return {name: np.frombuffer(data or b"", np.float32).reshape(n, cols) for name, n, cols, data in rows}


def write_features(path, scene, dtype=np.float32):
    with h5py.File(path, "w") as file:
        for name, points in scene.keypoints.items():
            group = file.create_group(name)
            group["keypoints"] = points.astype(dtype)
            group["keypoints"].attrs["uncertainty"] = 2.5
            group["image_size"] = np.array(scene.images[name].shape[1::-1])
    return path


def write_matches(path, scene, separator="/", flip=False):
    with h5py.File(path, "w") as file:
        for pair, rows in scene.matches.items():
            pair, rows = (pair[::-1], rows[:, ::-1]) if flip else (pair, rows)
            partners = np.full(len(scene.keypoints[pair[0]]), -1)
            partners[rows[:, 0]] = rows[:, 1]
            group = file.create_group(separator.join(name.replace("/", "-") for name in pair))
            group["matches0"] = partners.astype(np.int16)
            group["matching_scores0"] = (partners >= 0).astype(np.float16)
    return path


def hloc_keypoints(path, names=NAMES):
    with h5py.File(path) as file:
        return {name: file[name]["keypoints"][()] for name in names}


def snapshot(folder):
    """Every path under `folder`, with a hash of each file."""
    return {
        path: path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() for path in folder.rglob("*")
    }


def assert_refused(arguments, folder, capsys, *words):
    """Exit code 2, a message with all of `words`, and no change under `folder`."""
    before = snapshot(folder)
    capsys.readouterr()
    assert main(list(map(str, arguments))) == 2
    message = capsys.readouterr().err
    assert all(str(word) in message for word in words), message
    assert "Aligning" not in message
    assert snapshot(folder) == before


def run_python(*arguments, **settings):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, check=False, **settings)


class Project:
    """A sample as images, a database and hloc files, in one folder."""

    def __init__(self, folder, scene=None, **database_settings):
        self.folder, self.scene = folder, scene or sample()
        self.images = write_images(folder / "images", self.scene.images)
        self.database = write_database(folder / "in.db", self.scene, **database_settings)
        self.features = write_features(folder / "features.h5", self.scene)
        self.matches = write_matches(folder / "matches.h5", self.scene)
        self.out_db, self.out_h5 = folder / "out.db", folder / "out.h5"
        start = ["refine", "--images", str(self.images)]
        self.colmap_command = [*start, "--database", str(self.database), "--output", str(self.out_db)]
        self.hloc_command = [*start, "--features", str(self.features), "--matches", str(self.matches)]
        self.hloc_command += ["--output", str(self.out_h5)]

    def through_colmap(self, verify=False, **options):
        mvref.refine_colmap(self.images, self.database, self.out_db, verify=verify, overwrite=True, **options)
        stored = database_keypoints(self.out_db)
        return {name: stored[name][:, :2] - 0.5 for name in self.scene.images}

    def through_hloc(self, **options):
        mvref.refine_hloc(self.images, self.features, self.matches, self.out_h5, overwrite=True, **options)
        return hloc_keypoints(self.out_h5, self.scene.images)


def textures():
    return [astronaut(), coffee(), immunohistochemistry(), np.dstack([gravel()] * 3)]


def write_rendered_photos(folder, views=4, size=(480, 360)):
    """Photos of a scene with depth, from which a model can be built."""
    from mvref.geometry.rendering.scenes import render_scene

    rendered = render_scene(textures(), np.random.default_rng(1), views, size, viewpoint=0.6, light=0.3)
    return write_images(folder, {f"{index}.png": view.image for index, view in enumerate(rendered)})
