"""Planes for the parts of a photo that have too little texture to be matched, such as a white wall.

Large planes are found among the confirmed depths, and spread up to the edges of the picture's colours. None
reaches beyond the outline of what the photos confirm of it, so a facade does not spread into the sky.
"""

from collections.abc import Sequence

import cv2
import numpy as np

_MOST_PLANES = 16  # of a photo
_TRIALS, _TESTED = 60, 1500  # for each plane; the cells that each is tested on
_ON_PLANE = 0.007  # a share of the depth
_LEAST_SHARE = 0.004  # of the cells, that a plane must hold
_REACH = 12  # cells between those through which a plane is tried
_INSIDE = np.ones((3, 3), np.uint8)
_OTHER = _MOST_PLANES + 1  # the label of confirmed cells on no plane


def spread_planes(
    points: np.ndarray, others: Sequence[np.ndarray], rays: np.ndarray, colours: np.ndarray
) -> np.ndarray:
    """(h, w, 3): a plane for each cell, as in `patchmatch`, or zeros.

    `points` (h, w, 3) are the photo's confirmed ones, and NaN elsewhere. `others` are its neighbours', in the
    same frame. `rays` go through the cells.
    """
    seeds, left = np.zeros(points.shape[:2], np.int32), np.isfinite(points[..., 2])
    planes, rng = list[np.ndarray](), np.random.default_rng(0)
    while len(planes) < _MOST_PLANES and (plane := _largest_plane(points, left, rng)) is not None:
        planes.append(plane)
        is_on = left & _is_on(points, plane)
        seeds[_inner(is_on, 2)], left = len(planes), left & ~is_on
    seeds[_inner(left, 2)] = _OTHER
    # OpenCV floods pixels, keeps a line of them between labels, and leaves out the border.
    padded = np.pad(colours, ((1, 1), (1, 1), (0, 0)), "edge")
    markers = np.pad(cv2.resize(seeds, colours.shape[1::-1], interpolation=cv2.INTER_NEAREST_EXACT), 1)
    flooded = cv2.watershed(padded, markers)[1:-1, 1:-1]
    labels = cv2.resize(flooded, seeds.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)

    found = np.zeros(points.shape)
    for label, plane in enumerate(planes, start=1):
        cells = (labels == label) & (rays @ plane > 0)
        confirmed = np.concatenate([each[_inner(_is_on(each, plane), 1)] for each in (points, *others)])
        cells[cells] = _within(rays[cells] / (rays[cells] @ plane)[:, None], confirmed, plane)
        found[cells] = plane
    return found


def _is_on(points: np.ndarray, plane: np.ndarray) -> np.ndarray:
    return np.abs(points @ plane.astype(points.dtype) - 1) < _ON_PLANE


def _inner(cells: np.ndarray, depth: int) -> np.ndarray:
    return cv2.erode(cells.astype(np.uint8), _INSIDE, iterations=depth).astype(bool)


def _largest_plane(points: np.ndarray, left: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """The plane with the most points `left`, by RANSAC on nearby cells."""
    cells = np.argwhere(_inner(left, 1))
    if len(cells) < max(_LEAST_SHARE * left.size, 3):
        return None
    triples = cells[rng.integers(len(cells), size=(_TRIALS, 1))]
    triples = triples + rng.integers(-_REACH, _REACH + 1, (_TRIALS, 3, 2))
    corners = points[*triples.clip(0, np.subtract(left.shape, 1)).transpose(2, 0, 1)].astype(float)
    tried = np.linalg.pinv(np.nan_to_num(corners)).sum(axis=2)
    tested = points[*cells[rng.integers(len(cells), size=_TESTED)].T].astype(float)
    plane = tried[(np.abs(tested @ tried.T - 1) < _ON_PLANE).sum(axis=0).argmax()]
    for _ in range(4):
        on = tested[_is_on(tested, plane)]
        plane = np.linalg.lstsq(on / on[:, 2:], 1 / on[:, 2])[0]
    return plane if (left & _is_on(points, plane)).sum() >= _LEAST_SHARE * left.size else None


def _within(points: np.ndarray, outlined: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Whether each of `points` is inside the convex hull of `outlined`. All lie on `plane`."""
    if len(outlined) < 3:
        return np.zeros(len(points), bool)
    axes = np.linalg.svd(plane[None])[2][1:].T
    corners = cv2.convexHull((outlined @ axes).astype(np.float32))[:, 0].astype(float)
    outward = (np.roll(corners, -1, axis=0) - corners) @ np.array([[0, -1], [1, 0]])
    return (points @ axes @ outward.T <= (corners * outward).sum(axis=1)).all(axis=1) & (len(corners) > 2)
