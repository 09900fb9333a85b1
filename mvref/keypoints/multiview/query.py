"""Lifting a query image's matches to the 3D points of a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mvref.colmap_api import pycolmap

_UNUSUAL_ERROR = 3.0  # times the median
_ENOUGH_POINTS = 15  # COLMAP's fewest inliers; a pose from fewer can spare none


@dataclass(frozen=True)
class Correspondences:
    """One row for each distinct pair of a query keypoint and a 3D point."""

    points2d: np.ndarray  # (K, 2) in the query, the first pixel's centre at (0, 0)
    points3d: np.ndarray  # (K, 3)
    keypoint_indices: np.ndarray  # (K,) into the query's keypoints
    point3d_ids: np.ndarray  # (K,) in the model
    # (K,) False where the model's photos disagree about the 3D point. All True if not given.
    reliable: np.ndarray = field(default_factory=lambda: np.empty(0, bool))

    def __post_init__(self) -> None:
        if not len(self.reliable):
            object.__setattr__(self, "reliable", np.ones(len(self.points2d), bool))


@dataclass(frozen=True)
class Votes:
    """The matches with one image of the model that have a 3D point."""

    name: str
    rows: np.ndarray  # (V,) of the correspondences
    matches: np.ndarray  # (V,) of that image's matches


def lift_matches(
    keypoints: np.ndarray, model: "pycolmap.Reconstruction", matches: Mapping[str, np.ndarray]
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
    return Correspondences(keypoints[distinct[:, 0]], points3d, distinct[:, 0], distinct[:, 1]), votes


def reliable_points(model: "pycolmap.Reconstruction", ids: np.ndarray, pixel: float) -> np.ndarray:
    """Whether each point's stored reprojection error is within `pixel`, or is usual among these points.

    Refinement brings the views of a real point together. What stays apart is a highlight, or the crossing
    of two edges at different depths, and would pull a pose off.
    """
    errors = np.array([model.points3D[point].error for point in ids.tolist()])  # negative if unknown
    usual = np.median(errors[errors >= 0]) if (errors >= 0).any() else 0.0
    reliable = errors <= max(pixel, _UNUSUAL_ERROR * usual)
    return reliable if reliable.sum() >= _ENOUGH_POINTS else np.ones(len(ids), bool)
