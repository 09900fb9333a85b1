"""Which other photos each photo's patches are looked for in. Their number is bounded, so time is linear."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial import KDTree

from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label, unit

_CANDIDATES = 64
_SAMPLED_POINTS = 48
_WIDEST_ANGLE = np.radians(65)  # between two views of a patch
_LEAST_OVERLAP = 0.1


class Views(NamedTuple):
    cameras: CameraSet
    points: list[np.ndarray]  # for each image, those (N, 3) that it sees
    covisible: list[np.ndarray]  # and the other images that should show them


def choose_views(cameras: CameraSet, seeds: Tracks, usable: np.ndarray, most: int) -> Views:
    """For each image, at most `most` of the `usable` (I,) others that should show its `seeds`.

    In a video the nearest frames all say the same, so the choice is spread from narrow angles to wide.
    """
    covisible, numbers = [np.empty(0, int)] * len(cameras), np.flatnonzero(usable)
    seen = [np.empty((0, 3))] * len(cameras)
    for image, rows in rows_by_label(seeds.image_of):
        seen[image] = seeds.points[seeds.point_of[rows]]
    offsets = (points - centre for points, centre in zip(seen, cameras.centres, strict=True) if len(points))
    depths = [np.median(np.linalg.norm(some, axis=1)) for some in offsets]
    if len(numbers) < 2 or not depths:
        return Views(cameras, seen, covisible)
    places = np.hstack([cameras.centres, cameras.centres + np.median(depths) * cameras.axes])
    nearest = KDTree(places[numbers]).query(places[numbers], min(_CANDIDATES, len(numbers)))[1]
    for image, others in zip(numbers.tolist(), numbers[nearest], strict=True):
        others, points = others[others != image], seen[image][:: len(seen[image]) // _SAMPLED_POINTS + 1]
        if not len(points):
            continue
        shown, angles = views_of_points(cameras, image, others, points)
        overlaps, angles = (shown & (angles < _WIDEST_ANGLE)).mean(axis=1), np.median(angles, axis=1)
        enough = overlaps >= _LEAST_OVERLAP * max(overlaps.max(), 1e-9)
        others, overlaps, angles = others[enough], overlaps[enough], angles[enough]
        if len(others) > most:
            # Equal steps along the sum of the merits, which favour a large overlap and a narrow angle.
            order = np.argsort(angles, kind="stable")
            total = np.cumsum(overlaps[order] * np.cos(np.minimum(angles[order], _WIDEST_ANGLE)) ** 2)
            wanted = np.searchsorted(total, (np.arange(most) + 0.5) * total[-1] / most) - np.arange(most)
            distinct = np.minimum(np.maximum.accumulate(wanted), len(others) - most) + np.arange(most)
            others = others[order[distinct]]
        covisible[image] = np.sort(others)
    return Views(cameras, seen, covisible)


def visiting_order(covisible: list[np.ndarray]) -> list[int]:
    """The images that are covisible with others, in an order that keeps those close together."""
    starts = np.cumsum([0, *map(len, covisible)])
    graph = sparse.csr_array((np.ones(starts[-1]), np.concatenate(covisible), starts), (len(covisible),) * 2)
    return [image for image in reverse_cuthill_mckee(graph).tolist() if len(covisible[image])]


def views_of_points(
    cameras: CameraSet, image: int, others: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(V, N) whether each of `others` shows each point, and the angle between its ray and `image`'s."""
    images, rows = np.repeat(others, len(points)), np.tile(np.arange(len(points)), len(others))
    pixels = cameras.project(images, cameras.to_cameras(images, points, rows))
    sizes = np.array([cameras.camera(other).size for other in others])[:, None]
    pixels = pixels.reshape(len(others), -1, 2)
    inside = ((pixels >= 0) & (pixels < sizes)).all(axis=2)
    rays, first_rays = unit(points - cameras.centres[others, None]), unit(points - cameras.centres[image])
    return np.asarray(inside), np.arccos(np.clip((rays * first_rays).sum(axis=2), -1, 1))
