"""Refining a query image's keypoints against an existing model, for localisation."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mvref.aligners import create_aligner
from mvref.aligners.locate import Observations, PreparedImage, locate_in_query, prepare_image
from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import PosedCamera
from mvref.io.arrays import as_image, read_arrays
from mvref.io.colmap.model import posed_images, read_model
from mvref.io.images.image_set import ImageSet, StrPath
from mvref.io.scene import MatchedKeypoints, name_some
from mvref.keypoints.photo_check import warn_of_mismatch
from mvref.options import Options
from mvref.resolution import reduction

QUERY = "the query"
_LEAST_WEIGHT = 1e-2  # relative to the most similar match
_UNUSUAL_ERROR = 3.0  # times the median
_ENOUGH_POINTS = 15  # COLMAP's fewest inliers; a pose from fewer can spare none


@dataclass(frozen=True)
class Correspondences:
    """One row for each distinct pair of a query keypoint and a 3D point."""

    points2d: np.ndarray  # (K, 2) in the query, the first pixel's centre at (0, 0)
    points3d: np.ndarray  # (K, 3)
    keypoint_indices: np.ndarray  # (K,) into the query's keypoints
    point3d_ids: np.ndarray  # (K,) in the model
    reliable: np.ndarray  # (K,) False where the model's photos disagree about the 3D point


class Votes(NamedTuple):
    """The matches with one image of the model that have a 3D point."""

    name: str
    rows: np.ndarray  # (V,) of the correspondences
    matches: np.ndarray  # (V,) of that image's matches


def refine_query(
    query: Any,
    keypoints: Any,
    model: pycolmap.Reconstruction | StrPath,
    images: StrPath | Mapping[str, Any],
    matches: Mapping[str, Any],
    scores: Mapping[str, Any] | None = None,
    *,
    check_photos: bool = True,
    **options: Any,
) -> Correspondences:
    """2D-3D correspondences, each placed where the query shows its 3D point. The model is not changed.

    query      a path, or an H x W or H x W x 3 RGB array
    keypoints  (N, 2) in the query, with the centre of the first pixel at (0, 0)
    model      a `pycolmap.Reconstruction`, or its folder
    images     the folder of the model's images, or {name: path or array}
    matches    {name: (M, 2)}: the query keypoint's index, and the 2D point's index in that image of the model
    scores     {name: (M,)}; higher is more similar

    With `check_photos`, keypoints in another frame than the query's come back as given, and none is reliable.
    """
    settings = Options.of(**options)
    model = model if isinstance(model, pycolmap.Reconstruction) else read_model(model)
    if not isinstance(matches, Mapping) or not isinstance(scores, Mapping | None):
        raise InputError("matches and scores: expected a dict with the model's image names as keys")
    named = {str(name): model.find_image_with_name(str(name)) for name in matches}
    if not isinstance(images, Mapping):
        images = ImageSet.in_folder(images, named).sources
    views = {name: view for name, view in named.items() if view is not None and view.has_pose}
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
    causes = image_set.unreadable([QUERY, *(vote.name for vote in votes)])
    if QUERY in causes or (causes and not settings.skip_unreadable):
        raise InputError(name_some(f"cannot read {name}: {cause}" for name, cause in causes.items()))
    votes = [vote for vote in votes if vote.name not in causes]
    cameras = {vote.name: model.cameras[views[vote.name].camera_id] for vote in votes}
    image_set.check_sizes({name: (camera.width, camera.height) for name, camera in cameras.items()}, "model")
    aligner, prepared = create_aligner(settings), dict[str, PreparedImage]()
    if check_photos and warn_of_mismatch(image_set, _as_scene(found, votes, model), aligner, prepared):
        found.reliable[:] = False
        return found

    def prepare(name: str) -> PreparedImage:
        return prepared.pop(name, None) or prepare_image(aligner, image_set.read(name, aligner.color))

    similarities = {name: values for (_, name), values in given.scores.items()}
    references = reproject_points(found, votes, model, similarities, prepare)
    found.points2d[:] = locate_in_query(aligner, prepare(QUERY), found.points2d, references)
    factors = [reduction(image_set.size(vote.name), settings.max_edge).min() for vote in votes]
    found.reliable[:] = reliable_points(model, found.point3d_ids, 1 / min(factors, default=1))
    return found


def lift_matches(
    keypoints: np.ndarray, model: pycolmap.Reconstruction, matches: Mapping[str, np.ndarray]
) -> tuple[Correspondences, list[Votes]]:
    """The unrefined correspondences of checked matches, and the matches behind each."""
    listings, kept = [np.empty((0, 2), np.int64)], {}
    for name, rows in sorted(matches.items()):
        image = model.find_image_with_name(name)
        assert image is not None, "the matches have been checked"
        observations = image.points2D
        seen = [observations[index] for index in rows[:, 1].tolist()]
        ids = np.array([point.point3D_id if point.has_point3D() else -1 for point in seen], np.int64)
        kept[name] = np.flatnonzero((ids >= 0) & np.isfinite(keypoints[rows[:, 0]]).all(axis=1))
        listings.append(np.stack([rows[:, 0], ids], axis=1)[kept[name]])
    distinct, place = np.unique(np.concatenate(listings), axis=0, return_inverse=True)
    places = np.split(place.ravel(), np.cumsum([len(listing) for listing in listings]))[1:]
    votes = [Votes(name, rows, kept[name]) for name, rows in zip(kept, places, strict=False) if len(rows)]
    points = model.points3D
    points3d = np.array([points[i].xyz for i in distinct[:, 1].tolist()]).reshape(-1, 3)
    indices, ids = distinct.T
    return Correspondences(keypoints[indices], points3d, indices, ids, np.ones(len(ids), bool)), votes


def reliable_points(model: pycolmap.Reconstruction, ids: np.ndarray, pixel: float) -> np.ndarray:
    """Whether each point's stored reprojection error is within `pixel`, or is usual among these points.

    Refinement brings the views of a real point together. What stays apart is a highlight, or the crossing
    of two edges at different depths, and would pull a pose off.
    """
    errors = np.array([model.points3D[point].error for point in ids.tolist()])  # negative if unknown
    usual = np.median(errors[errors >= 0]) if (errors >= 0).any() else 0.0
    reliable = errors <= max(pixel, _UNUSUAL_ERROR * usual)
    return reliable if reliable.sum() >= _ENOUGH_POINTS else np.ones(len(ids), bool)


def reproject_points(
    found: Correspondences,
    votes: list[Votes],
    model: pycolmap.Reconstruction,
    scores: Mapping[str, np.ndarray],
    prepare: Callable[[str], PreparedImage],
) -> Iterator[Observations]:
    """The reprojections of the matched 3D points, in one prepared image of the model at a time."""
    scored = {vote.name: scores[vote.name][vote.matches] for vote in votes if vote.name in scores}
    best = max((np.max(s, initial=0, where=np.isfinite(s)) for s in scored.values()), default=0)
    views = posed_images(model)
    for vote in votes:
        weights = np.ones(len(vote.rows))
        if (similarity := scored.get(vote.name)) is not None:
            relative = np.maximum(similarity / best, _LEAST_WEIGHT) if best > 0 else weights
            weights = np.where(np.isfinite(similarity), relative, 0)
        reprojections = PosedCamera.from_colmap(views[vote.name]).project(found.points3d[vote.rows])
        yield Observations(prepare(vote.name), reprojections, vote.rows, weights)


def _as_scene(found: Correspondences, votes: list[Votes], model: pycolmap.Reconstruction) -> MatchedKeypoints:
    """The query's points, matched to the reprojections of their 3D points."""
    scene, views = MatchedKeypoints({QUERY: found.points2d}, {}), posed_images(model)
    for name, rows in ((vote.name, vote.rows) for vote in votes):
        scene.keypoints[name] = PosedCamera.from_colmap(views[name]).project(found.points3d[rows])
        scene.matches[name, QUERY] = np.column_stack([np.arange(len(rows)), rows])
    return scene
