"""From a folder of photos to a new database of keypoints and tentative matches."""

import sqlite3
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.graph import Pair
from mvref.io.colmap.database import PAIR_BASE, PIXEL_CENTRE, Database
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import name_some
from mvref.options import Options

_SIFT_EDGE = 1600
_SMALL_EDGE = 1000  # smaller photos are doubled, or they would have few keypoints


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


def match_sift(database: Path, folder: Path, images: ImageSet, options: Options) -> None:
    """COLMAP's own SIFT and exhaustive matching. Verification is left until after the refinement."""
    device = pycolmap.Device.cpu if options.device == "cpu" else pycolmap.Device.auto
    extraction = pycolmap.FeatureExtractionOptions(max_image_size=_SIFT_EDGE, num_threads=options.workers)
    small = np.median([max(images.size(name)) for name in images.sources]) <= _SMALL_EDGE
    extraction.sift.first_octave = -1 if small else 0

    def extract(root: Path, names: list[str]) -> None:
        pycolmap.extract_features(database, root, names, extraction_options=extraction, device=device)

    import_images(database, folder, images)
    _for_all_images(database, folder, images, "keypoints", extract)
    matching = pycolmap.FeatureMatchingOptions(num_threads=options.workers, skip_geometric_verification=True)
    pycolmap.match_exhaustive(database, matching_options=matching, device=device)


def import_images(database: Path, folder: Path, images: ImageSet) -> None:
    """Images and their cameras, with focal lengths from EXIF. Ids follow the names, whatever the threads."""
    pycolmap.Database.open(database).close()

    def add(root: Path, names: list[str]) -> None:
        pycolmap.import_images(database, root, image_names=names)

    _for_all_images(database, folder, images, "images", add)


def add_features(
    database: Path, features: Iterable[tuple[str, Any]], matches: Iterable[tuple[Pair, np.ndarray]]
) -> None:
    """Store each imported image's `mvref.features.Features`, and (M, 2) matches."""
    with closing(sqlite3.connect(database)) as sql, sql:
        ids = Database(sql, database).ids
        for name, found in features:
            shapes = [] if found.shapes is None else [found.shapes.reshape(-1, 4)]
            points = np.hstack([found.keypoints + PIXEL_CENTRE, *shapes]).astype("<f4")
            sql.execute("INSERT INTO keypoints VALUES (?, ?, ?, ?)", (ids[name], *_blob(points)))
            sql.execute(
                "INSERT INTO descriptors (image_id, type, rows, cols, data) VALUES (?, -1, ?, ?, ?)",
                (ids[name], *_blob(np.ascontiguousarray(found.descriptors, "<f4").view(np.uint8))),
            )
        for (name0, name1), rows in matches:
            id0, id1 = sorted((ids[name0], ids[name1]))
            ordered = (rows if id0 == ids[name0] else rows[:, ::-1]).astype("<u4")
            sql.execute("INSERT INTO matches VALUES (?, ?, ?, ?)", (id0 * PAIR_BASE + id1, *_blob(ordered)))


def _blob(matrix: np.ndarray) -> tuple[int, int, bytes | None]:
    return matrix.shape[0], matrix.shape[1], matrix.tobytes() or None


def _for_all_images(
    database: Path, folder: Path, images: ImageSet, table: str, fill: Callable[[Path, list[str]], None]
) -> None:
    """Have `fill` give every image a row in `table`. COLMAP passes over some formats, such as WebP."""

    def lacking() -> list[str]:
        with closing(sqlite3.connect(database)) as sql:
            query = f"SELECT name FROM images WHERE image_id IN (SELECT image_id FROM {table})"
            return sorted(images.sources.keys() - {name for (name,) in sql.execute(query)})

    fill(folder, list(images.sources))
    for name in lacking():
        with tempfile.TemporaryDirectory(dir=database.parent) as scratch:
            copy = Path(scratch) / name
            copy.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(images.read(name, color=False)).save(copy, "PNG", compress_level=0)
            fill(Path(scratch), [name])
    if names := lacking():
        raise InputError(
            f"{folder}: COLMAP cannot take these images; rename or convert them: {name_some(names)}"
        )
