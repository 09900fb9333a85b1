"""`mvref refine --database` on a folder of photos, beside the matching and mapping that surround it."""

import shutil
from collections.abc import Iterator
from functools import partial
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory

from mvref.benchmark import colmap
from mvref.benchmark.measure import Cost, Row, run_process
from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.images.image_set import list_images
from mvref.keypoints.api import refine_colmap

_REPEATS = 4  # the fastest counts; the first may compile


def scene(threads: int, images: Path) -> Iterator[Row]:
    with TemporaryDirectory(prefix="mvref-") as scratch:
        around = _match(images, database := Path(scratch, "raw.db"), threads).seconds
        around += colmap.run("map", database, Path(scratch, "model"), 0, threads).seconds
        whole = _refine(images, database, threads, _REPEATS)
        refine = partial(refine_colmap, images, database, Path(scratch, "a.db"), verify=False, overwrite=True)
        _, alone, shared = (refine(threads=n) for n in (threads, 1, threads))  # the first loads the kernels
    stages = shared._details.seconds
    speed_up = f"{threads} threads are {alone._details.seconds['align'] / stages['align']:.2f} times as fast"
    yield Row("mvref refine --database", whole.seconds, whole.megabytes, f"{shared.matches:,} matches")
    yield Row("- start-up, files, checks, geometry", max(whole.seconds - sum(stages.values()), 0))
    yield Row("- decoding and alignment", stages["align"], note=speed_up)
    yield Row("COLMAP", around, note=f"refining takes {whole.seconds / around:.1%} of this")


def growth(threads: int, images: Path, copies: int = 10) -> Iterator[Row]:
    with TemporaryDirectory(prefix="mvref-") as scratch:
        _match(images, database := Path(scratch, "raw.db"), threads)
        with (
            pycolmap.Database.open(database) as source,
            pycolmap.Database.open(Path(scratch, "all.db")) as target,
        ):
            for copy in range(copies):
                shutil.copytree(images, Path(scratch, str(copy)))
                _copy_scene(source, target, f"{copy}/")
        one = _refine(images, database, threads, _REPEATS)
        many = _refine(Path(scratch), Path(scratch, "all.db"), threads, 1)
    note = f"{many.seconds / one.seconds:.1f} times the time, {many.megabytes - one.megabytes:+,.0f} MB"
    yield Row("The scene", one.seconds, one.megabytes)
    yield Row(f"{copies} copies of it", many.seconds, many.megabytes, note)


def _match(images: Path, database: Path, threads: int) -> Cost:
    if len(list_images(images)) < 2:
        raise InputError(f"{images}: a benchmark needs at least two photos")
    return colmap.run("match", images, images, database, threads)


def _refine(images: Path, database: Path, threads: int, repeats: int) -> Cost:
    flags = "--images", images, "--database", database, "--output", database.with_name("refined.db")
    return min(run_process("refine", *flags, "--threads", threads, "--overwrite") for _ in range(repeats))


def _copy_scene(source: pycolmap.Database, target: pycolmap.Database, prefix: str) -> None:
    ids = {}
    for image in source.read_all_images():
        camera_id = target.write_camera(source.read_camera(image.camera_id))
        copy = pycolmap.Image(name=prefix + image.name, camera_id=camera_id)
        ids[image.image_id] = new = target.write_image(copy)
        target.write_keypoints(new, source.read_keypoints(image.image_id))
        target.write_descriptors(new, source.read_descriptors(image.image_id))
    for a, b in combinations(ids, 2):
        target.write_matches(ids[a], ids[b], source.read_matches(a, b))
        target.write_two_view_geometry(ids[a], ids[b], source.read_two_view_geometry(a, b))
