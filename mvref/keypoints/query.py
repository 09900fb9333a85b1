"""Refining a query image's keypoints against an existing model, for localisation."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mvref.aligners import create_aligner
from mvref.aligners.locate import Observations, PreparedImage, locate_in_query, prepare_image
from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.arrays import as_image, read_arrays
from mvref.io.colmap.model import posed_images, read_model
from mvref.io.images.image_set import ImageSet, StrPath
from mvref.io.scene import MatchedKeypoints, name_some
from mvref.keypoints.multiview.query import Correspondences, Votes, lift_matches, reliable_points
from mvref.keypoints.photo_check import warn_of_mismatch
from mvref.options import Options
from mvref.resolution import reduction

QUERY = "the query"
_LEAST_WEIGHT = 1e-2  # relative to the most similar match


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
    votes = _usable(votes, image_set, views, settings)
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


def _usable(
    votes: list[Votes], images: ImageSet, views: Mapping[str, pycolmap.Image], options: Options
) -> list[Votes]:
    causes = images.unreadable([QUERY, *(vote.name for vote in votes)])
    if QUERY in causes or (causes and not options.skip_unreadable):
        raise InputError(name_some(f"cannot read {name}: {cause}" for name, cause in causes.items()))
    votes = [vote for vote in votes if vote.name not in causes]
    for vote in votes:
        if (size := images.size(vote.name)) != (expected := Camera.from_colmap(views[vote.name].camera).size):
            raise InputError("{} is {} x {}, but its camera is {} x {}".format(vote.name, *size, *expected))
    return votes
