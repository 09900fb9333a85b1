"""The public functions. Each checks its input, runs the pipeline and writes what was asked for.

`options` are the fields of `mvref.options.Options`. Bad input raises `InputError`, a `ValueError`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mvref.aligners import create_aligner
from mvref.aligners.locate import locate_points
from mvref.errors import InputError
from mvref.io.arrays import as_image, as_points, read_arrays
from mvref.io.atomic import atomic_output
from mvref.io.colmap.database import Database
from mvref.io.colmap.sqlite_copy import database_files, edited_copy
from mvref.io.images.image_set import ImageSet, StrPath, image_folder
from mvref.io.outputs import as_path, claimed, input_file, protect
from mvref.io.scene import MatchedKeypoints
from mvref.options import Options
from mvref.pipeline import Result, refine_keypoints


def refine(
    images: Mapping[Any, Any],
    keypoints: Mapping[Any, Any],
    matches: Mapping[Any, Any],
    scores: Mapping[Any, Any] | None = None,
    *,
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
        result = _run(image_set, scene, settings)
        write_report(result)
    return replace(result, keypoints={name: result.keypoints[str(name)] for name in keypoints})


def refine_pair(image0: Any, image1: Any, points0: Any, points1: Any, **options: Any) -> np.ndarray:
    """Where each of `points0` (N, 2) lies in `image1`, starting from `points1` (N, 2).

    A point that cannot be located with confidence comes back as it was given.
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
        raise InputError(
            "; ".join(f"cannot read {images.sources[name]}: {cause}" for name, cause in causes.items())
        )
    pixels0, pixels1 = (images.read(name, aligner.color) for name in images.sources)
    located, confidence = locate_points(aligner, pixels0, pixels1, start0, start1)
    start1[confidence > 0] = located[confidence > 0]
    return start1


def refine_colmap(
    images: StrPath,
    database: StrPath,
    output: StrPath,
    *,
    verify: bool = True,
    report: StrPath | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Result:
    """Write a copy of a COLMAP database with refined keypoints. `images` is the folder of its images.

    With `verify`, matches are verified again from the refined keypoints. Otherwise they stay as stored.
    """
    settings = Options.of(**options)
    folder, source = image_folder(as_path(images, "images")), input_file(database, "database")
    target, inputs = as_path(output, "output"), [*database_files(source), settings.weights]
    with claimed(target, overwrite, inputs), edited_copy(source, target) as connection:
        copy = Database(connection, source)
        scene = copy.read_scene()
        image_set = ImageSet.in_folder(folder, scene.keypoints)
        protect(target, image_set.sources.values())
        copy.check_sizes(image_set, scene.matched_names())
        if verify := verify and bool(scene.matches):
            from mvref.sfm import verification  # loads pycolmap

            cameras = verification.read_cameras(copy, scene.matched_names())
        with _reporting(report, overwrite, [*inputs, target], image_set) as write_report:
            result = _run(image_set, copy.with_scores(scene), settings)
            copy.write_keypoints(result.keypoints)
            if verify:
                verification.verify_matches(
                    copy, cameras, replace(scene, keypoints=result.keypoints), settings
                )
            write_report(result)
    return result


def refine_hloc(
    images: StrPath,
    features: StrPath,
    matches: StrPath,
    output: StrPath,
    *,
    pairs: StrPath | None = None,
    report: StrPath | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Result:
    """Write a copy of an hloc feature file with refined keypoints. `images` is the folder of its images.

    Without `pairs`, every pair in the match file is used.
    """
    from mvref.io.hloc import files as hloc  # loads h5py

    settings = Options.of(**options)
    folder, target = image_folder(as_path(images, "images")), as_path(output, "output")
    feature_file, match_file = input_file(features, "feature file"), input_file(matches, "match file")
    pair_file = None if pairs is None else input_file(pairs, "pair list")
    inputs = [feature_file, match_file, pair_file, settings.weights]
    with claimed(target, overwrite, inputs):
        image_set, scene = hloc.read(folder, feature_file, match_file, pair_file)
        protect(target, image_set.sources.values())
        with _reporting(report, overwrite, [*inputs, target], image_set) as write_report:
            result = _run(image_set, scene, settings)
            with atomic_output(target) as draft:
                hloc.write(feature_file, draft, result.keypoints)
                write_report(result)
    return result


def _run(images: ImageSet, scene: MatchedKeypoints, options: Options) -> Result:
    return refine_keypoints(
        images, scene.keypoints, scene.matches, options, scene.scores or None, scene.shapes or None
    )


@contextmanager
def _reporting(
    report: StrPath | None, overwrite: bool, others: Sequence[object], images: ImageSet
) -> Iterator[Callable[[Result], None]]:
    """Check the report's path now, and yield the function that writes it."""
    if report is None:
        yield lambda result: None
        return
    from mvref.report.keypoints import write_report

    path = as_path(report, "report")
    with claimed(path, overwrite, [*others, *images.sources.values()]):
        yield lambda result: write_report(path, images, result)
