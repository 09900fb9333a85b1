"""Refining a query image's keypoints against an existing model, for localisation."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvref.aligners import create_aligner
from mvref.errors import InputError
from mvref.io.arrays import as_image, read_arrays
from mvref.io.colmap_api import pycolmap
from mvref.io.images import ImageSet, StrPath
from mvref.options import Options
from mvref.pipeline import locate_points

QUERY = "the query"
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class Correspondences:
    """One row for each distinct pair of a query keypoint and a 3D point."""

    points2d: np.ndarray  # (K, 2) in the query, the first pixel's centre at (0, 0)
    points3d: np.ndarray  # (K, 3)
    keypoint_indices: np.ndarray  # (K,) into the query's keypoints
    point3d_ids: np.ndarray  # (K,) in the model


@dataclass(frozen=True)
class Votes:
    """The matches with one image of the model that have a 3D point."""

    name: str
    rows: np.ndarray  # (V,) of the correspondences
    matches: np.ndarray  # (V,) of that image's matches


def refine_query(
    query: Any,
    keypoints: Any,
    model: Any,
    images: StrPath | Mapping[str, Any],
    matches: Mapping[str, Any],
    scores: Mapping[str, Any] | None = None,
    **options: Any,
) -> Correspondences:
    """2D-3D correspondences, each placed where the query shows its 3D point. The model is not changed.

    query      a path, or an H x W or H x W x 3 RGB array
    keypoints  (N, 2) in the query, with the centre of the first pixel at (0, 0)
    model      a `pycolmap.Reconstruction`, or its folder
    images     the folder of the model's images, or {name: path or array}
    matches    {name: (M, 2)}: the query keypoint's index, and the 2D point's index in that image of the model
    scores     {name: (M,)}; higher is more similar
    """
    settings, model = Options.of(**options), _as_model(model)
    if not isinstance(matches, Mapping) or not isinstance(scores, Mapping | None):
        raise InputError("matches and scores: expected a dict with the model's image names as keys")
    views = {str(name): model.find_image_with_name(str(name)) for name in matches}
    if not isinstance(images, Mapping):
        images = ImageSet.in_folder(images, views).sources
    views = {name: view for name, view in views.items() if view is not None and view.has_pose}
    listed = {name: rows for name, rows in matches.items() if str(name) in views}
    image_set, given = read_arrays(
        {**images, QUERY: as_image(query, QUERY)},
        {QUERY: keypoints} | {name: np.zeros((view.num_points2D(), 2)) for name, view in views.items()},
        {(QUERY, name): rows for name, rows in listed.items()},
        {(QUERY, name): values for name, values in (scores or {}).items() if name in listed},
    )
    if matches and not views:
        raise InputError(f"matches: the model has none of these images, such as {next(iter(matches))}")
    rows = {name: given.matches[QUERY, name] for name in views}
    found, votes = lift_matches(given.keypoints[QUERY], model, rows)
    votes = _usable(votes, image_set, views, settings)

    aligner = create_aligner(settings)
    pixels = image_set.read(QUERY, aligner.color)
    totals, weights = np.zeros((len(found.points2d), 2)), np.zeros(len(found.points2d))
    for vote in votes:
        start = found.points2d[vote.rows]
        source = image_set.read(vote.name, aligner.color)
        reprojections = _project(views[vote.name], found.points3d[vote.rows])
        located, weight = locate_points(aligner, source, pixels, reprojections, start)
        if (similarity := given.scores.get((QUERY, vote.name))) is not None:
            similarity = similarity[vote.matches]
            weight *= np.where(np.isfinite(similarity), np.maximum(similarity, _LEAST_WEIGHT), 0)
        np.add.at(totals, vote.rows, weight[:, None] * (located - start))
        np.add.at(weights, vote.rows, weight)
    moved = weights > 0
    found.points2d[moved] += totals[moved] / weights[moved, None]
    return found


def lift_matches(
    keypoints: np.ndarray, model: Any, matches: Mapping[str, np.ndarray]
) -> tuple[Correspondences, list[Votes]]:
    """The unrefined correspondences of checked matches, and the matches behind each."""
    listings, kept = [np.empty((0, 2), np.int64)], {}
    for name, rows in sorted(matches.items()):
        observations = model.find_image_with_name(name).points2D
        seen = [observations[index] for index in rows[:, 1].tolist()]
        ids = np.array([point.point3D_id if point.has_point3D() else -1 for point in seen], np.int64)
        kept[name] = np.flatnonzero((ids >= 0) & np.isfinite(keypoints[rows[:, 0]]).all(axis=1))
        listings.append(np.stack([rows[:, 0], ids], axis=1)[kept[name]])
    distinct, place = np.unique(np.concatenate(listings), axis=0, return_inverse=True)
    places = np.split(place.ravel(), np.cumsum([len(listing) for listing in listings]))[1:]
    votes = [
        Votes(name, rows, own) for (name, own), rows in zip(kept.items(), places, strict=False) if len(own)
    ]
    points = model.points3D
    points3d = np.array([points[i].xyz for i in distinct[:, 1].tolist()]).reshape(-1, 3)
    return Correspondences(keypoints[distinct[:, 0]], points3d, distinct[:, 0], distinct[:, 1]), votes


def _as_model(model: Any) -> Any:
    if isinstance(model, pycolmap.Reconstruction):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(
            f"model: expected a pycolmap.Reconstruction or its folder, not {type(model).__name__}"
        )
    try:
        return pycolmap.Reconstruction(model)
    except (ValueError, RuntimeError, IndexError, MemoryError) as error:
        raise InputError(f"{model}: not the folder of a COLMAP model ({error})") from error


def _usable(votes: list[Votes], images: ImageSet, views: Mapping[str, Any], options: Options) -> list[Votes]:
    causes = images.unreadable([QUERY, *(vote.name for vote in votes)])
    if QUERY in causes or (causes and not options.skip_unreadable):
        raise InputError("; ".join(f"cannot read {name}: {cause}" for name, cause in causes.items()))
    votes = [vote for vote in votes if vote.name not in causes]
    for vote in votes:
        (width, height), camera = images.size(vote.name), views[vote.name].camera
        if (width, height) != (camera.width, camera.height):
            raise InputError(
                f"{vote.name} is {width} x {height}, but its camera is {camera.width} x {camera.height}"
            )
    return votes


def _project(view: Any, points: np.ndarray) -> np.ndarray:
    """NaN behind the camera."""
    return view.camera.img_from_cam(view.cam_from_world() * points) - 0.5
