"""The public functions. Each checks its input, runs the pipeline and writes what was asked for.

`options` are the fields of `mvref.options.Options`. Bad input raises `InputError`, a `ValueError`.
With `check_photos`, so do photos that the matches do not fit.
"""

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mvref.aligners import create_aligner
from mvref.aligners.locate import locate_points
from mvref.errors import InputError
from mvref.io.arrays import as_image, as_points, read_arrays
from mvref.io.colmap.database import Database
from mvref.io.colmap.sqlite_copy import database_files, edited_copy
from mvref.io.images.image_set import ImageSet, StrPath, image_folder
from mvref.io.outputs.destinations import as_path, input_file, protect
from mvref.io.outputs.file import output_file, report_file
from mvref.io.scene import MatchedKeypoints
from mvref.keypoints.method import Result, refine_keypoints
from mvref.keypoints.photo_check import refuse_other_photos, warn_of_mismatch, without_other_photos
from mvref.options import Options

_DATABASE, _FEATURES = (".db", ".sqlite", ".sqlite3"), (".h5", ".hdf5")
_FORMATS = (
    *(*_DATABASE, *_FEATURES, ".abc", ".bin", ".csv", ".fbx", ".html", ".json", ".mat", ".npy", ".npz"),
    *(".nvm", ".obj", ".pkl", ".ply", ".pt", ".sfm", ".txt", ".xml", ".xmp", ".yaml", ".yml", ".zip"),
)

log = logging.getLogger(__name__)


def refine(
    images: Mapping[Any, Any],
    keypoints: Mapping[Any, Any],
    matches: Mapping[Any, Any],
    scores: Mapping[Any, Any] | None = None,
    *,
    check_photos: bool = True,
    report: StrPath | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Result:
    """Move matched keypoints until all views of each scene point agree. The inputs are left untouched.

    images     {name: path, or H x W or H x W x 3 RGB array}
    keypoints  {name: (N, 2)} as (x, y), with the centre of the first pixel at (0, 0)
    matches    {(name0, name1): (M, 2) indices}
    scores     {(name0, name1): (M,)}; higher is more similar
    """
    settings = Options.of(**options)
    image_set, scene = read_arrays(images, keypoints, matches, scores)
    with _reporting(report, overwrite, [settings.weights], image_set) as write_report:
        result = _run(image_set, scene, settings, check_photos, "keypoints")
        write_report(result)
    return replace(result, keypoints={name: result.keypoints[str(name)] for name in keypoints})


def refine_pair(
    image0: Any, image1: Any, points0: Any, points1: Any, *, check_photos: bool = True, **options: Any
) -> np.ndarray:
    """Where each of `points0` (N, 2) lies in `image1`, starting from `points1` (N, 2).

    A point that cannot be located with confidence comes back as it was given. With `check_photos`, so do
    all of them if they are in another frame than the images, and the cause is logged.
    """
    settings = Options.of(**options)
    start0, start1 = as_points(points0, "points0"), as_points(points1, "points1")
    if len(start0) != len(start1):
        raise InputError(f"points0 has {len(start0)} points and points1 has {len(start1)}; they must pair up")
    images = ImageSet({"image0": as_image(image0, "image0"), "image1": as_image(image1, "image1")})
    aligner = create_aligner(settings)
    if causes := images.unreadable(images.sources):
        if settings.skip_unreadable:
            return start1
        raise InputError("; ".join(f"cannot read {images.sources[name]}: {causes[name]}" for name in causes))
    pixels: dict[str, Any] = {name: images.read(name, aligner.color) for name in images.sources}
    rows = np.c_[: len(start0), : len(start0)]
    scene = MatchedKeypoints({"image0": start0, "image1": start1}, {("image0", "image1"): rows})
    if check_photos and warn_of_mismatch(ImageSet(pixels), scene, aligner, prepared=pixels):
        return start1
    located, confidence = locate_points(aligner, pixels["image0"], pixels["image1"], start0, start1)
    start1[confidence > 0] = located[confidence > 0]
    return start1


def refine_colmap(
    images: StrPath,
    database: StrPath,
    output: StrPath,
    *,
    verify: bool | Literal["afresh"] = True,
    check_photos: bool = True,
    report: StrPath | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Result:
    """Write a copy of a COLMAP database with refined keypoints. `images` is the folder of its images.

    verify=True      keeps the verified pairs and matches, drops those that no longer fit, and updates their
                     geometry. A database that was never verified is verified from its tentative matches.
    verify="afresh"  always verifies from the tentative matches, with COLMAP's default settings.
    verify=False     changes only the keypoints.
    """
    settings = Options.of(**options)
    if isinstance(verify, str) and verify != "afresh":
        raise InputError(f'verify must be True, False or "afresh", not {verify!r}')
    folder, source = image_folder(as_path(images, "images")), _database_file(database)
    target, inputs = as_path(output, "output"), [*database_files(source), settings.weights]
    with (
        _copy_output(target, overwrite, inputs, "a COLMAP database", _DATABASE) as draft,
        edited_copy(source, draft) as connection,
    ):
        copy = Database(connection, source)
        afresh = verify == "afresh" or not copy.was_verified()
        scene = copy.read_scene(verified_only=not afresh)
        if not afresh and not scene.matches:
            log.warning("%s: every pair was rejected; --verify-afresh starts from tentative matches", source)
        image_set = ImageSet.in_folder(folder, scene.keypoints)
        protect(target, image_set.sources.values())
        copy.check_sizes(image_set, scene.matched_names())
        verifying = verify and bool(scene.matches)
        if verifying:
            from mvref.matching import stored_geometry, verification

            cameras = verification.read_cameras(copy, scene.matched_names())
        with _reporting(report, overwrite, [*inputs, target], image_set) as write_report:
            result = _run(image_set, copy.with_scores(scene), settings, check_photos, source)
            copy.write_keypoints(result.keypoints)
            if verifying and afresh:
                refined = replace(scene, keypoints=result.keypoints)
                verification.verify_matches(copy, cameras, refined, settings)
            elif verifying:
                stored_geometry.update_geometries(copy, cameras, scene.keypoints, result.keypoints)
            write_report(result)
    return result


def _database_file(value: StrPath) -> Path:
    path = as_path(value, "database")
    is_part = re.fullmatch(r"(cameras|images|points3D|transforms).*\.(bin|json)", path.name)
    if path.is_dir() or is_part:
        cause = "this belongs to a model" if is_part else "this is a folder"
        raise InputError(f"{path}: {cause}, not a database. For a model, use --model (mvref.refine_model)")
    return input_file(path, "database")


def refine_hloc(
    images: StrPath,
    features: StrPath,
    matches: StrPath,
    output: StrPath,
    *,
    pairs: StrPath | None = None,
    check_photos: bool = True,
    report: StrPath | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Result:
    """Write a copy of an hloc feature file with refined keypoints. `images` is the folder of its images.

    Without `pairs`, every pair in the match file is used. The Image Matching Challenge's files work too.
    """
    from mvref.io.hloc import files as hloc  # loads h5py

    settings = Options.of(**options)
    folder, target = image_folder(as_path(images, "images")), as_path(output, "output")
    feature_file, match_file = input_file(features, "feature file"), input_file(matches, "match file")
    pair_file = None if pairs is None else input_file(pairs, "pair list")
    inputs = [feature_file, match_file, pair_file, settings.weights]
    with _copy_output(target, overwrite, inputs, "an HDF5 file", _FEATURES) as draft:
        image_set, contents = hloc.read(folder, feature_file, match_file, pair_file)
        protect(target, image_set.sources.values())
        with _reporting(report, overwrite, [*inputs, target], image_set) as write_report:
            result = _run(image_set, contents.scene, settings, check_photos, feature_file)
            hloc.write(feature_file, contents, draft, result.keypoints)
            write_report(result)
    return result


def _copy_output(
    target: Path, overwrite: bool, inputs: Sequence[object], kind: str, suffixes: tuple[str, ...]
) -> AbstractContextManager[Path]:
    """`output_file` for a copy. A file in the way is kept, as COLMAP changes a database by opening it."""
    protect(target, inputs)
    if (suffix := target.suffix.lower()) not in suffixes and suffix in _FORMATS:
        raise InputError(f"{target}: the output is {kind}, not a {suffix} file; end it with {suffixes[0]}")
    return output_file(target, overwrite, keep=lambda _: True)


def _run(
    images: ImageSet, scene: MatchedKeypoints, options: Options, check_photos: bool, source: object
) -> Result:
    """Refine, with the checks of the photos. Messages call the keypoints' origin `source`."""
    if check_photos:
        refuse_other_photos(images, scene, options, source)
    result = refine_keypoints(images, scene.keypoints, scene.matches, options, scene.scores, scene.shapes)
    return without_other_photos(result, images, scene, options) if check_photos else result


@contextmanager
def _reporting(
    report: StrPath | None, overwrite: bool, others: Sequence[object], images: ImageSet
) -> Iterator[Callable[[Result], None]]:
    """Check the report's path now, and yield the function that writes it."""
    if report is None:
        yield lambda result: None
        return
    from mvref.keypoints.report import write_report

    path = as_path(report, "report")
    with report_file(path, overwrite, [*others, *images.sources.values()]) as draft:
        yield lambda result: write_report(draft, images, result)
