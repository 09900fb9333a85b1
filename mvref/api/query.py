"""Refining a query image's keypoints against an existing model, for localisation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mvref.aligners import create_aligner
from mvref.aligners.locate import locate_points
from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import PosedCamera
from mvref.io.arrays import as_image, read_arrays
from mvref.io.colmap.model import as_model
from mvref.io.images.image_set import ImageSet, StrPath
from mvref.multiview.query import Correspondences, Votes, lift_matches
from mvref.options import Options

QUERY = "the query"
_LEAST_WEIGHT = 1e-6


def refine_query(
    query: Any,
    keypoints: Any,
    model: pycolmap.Reconstruction | StrPath,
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
    settings, model = Options.of(**options), as_model(model)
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

    aligner = create_aligner(settings)
    pixels = image_set.read(QUERY, aligner.color)
    totals, weights = np.zeros((len(found.points2d), 2)), np.zeros(len(found.points2d))
    for vote in votes:
        start = found.points2d[vote.rows]
        source = image_set.read(vote.name, aligner.color)
        reprojections = PosedCamera.from_colmap(views[vote.name]).project(found.points3d[vote.rows])
        located, weight = locate_points(aligner, source, pixels, reprojections, start)
        if (similarity := given.scores.get((QUERY, vote.name))) is not None:
            similarity = similarity[vote.matches]
            weight *= np.where(np.isfinite(similarity), np.maximum(similarity, _LEAST_WEIGHT), 0)
        np.add.at(totals, vote.rows, weight[:, None] * (located - start))
        np.add.at(weights, vote.rows, weight)
    moved = weights > 0
    found.points2d[moved] += totals[moved] / weights[moved, None]
    return found


def _usable(
    votes: list[Votes], images: ImageSet, views: Mapping[str, pycolmap.Image], options: Options
) -> list[Votes]:
    causes = images.unreadable([QUERY, *(vote.name for vote in votes)])
    if QUERY in causes or (causes and not options.skip_unreadable):
        raise InputError("; ".join(f"cannot read {name}: {cause}" for name, cause in causes.items()))
    votes = [vote for vote in votes if vote.name not in causes]
    for vote in votes:
        size, camera = images.size(vote.name), PosedCamera.from_colmap(views[vote.name]).camera
        if size != camera.size:
            raise InputError(
                "{} is {} x {}, but its camera is {} x {}".format(vote.name, *size, *camera.size)
            )
    return votes
