"""Matches for plain scenes, by following pixels where descriptors give out.

Faint keypoints of contrast-normalised photos give a pair a few matches among many wrong ones. Those whose
patches align are seeds. Each photo's corners are then aligned into the other photo, outwards from the seeds,
each starting from the affine warp of a neighbour (Lhuillier and Quan, PAMI 2002; Kannala and Brandt, CVPR
2007). A photo has the same corners in all its pairs, which gives the tracks of three views that fix a scale.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from mvref.aligners.affine import AffineAligner
from mvref.features import load_feature
from mvref.features.matchers import NearestNeighbours
from mvref.geometry.cameras import Camera
from mvref.graph import Pair
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import MatchedKeypoints
from mvref.matching.front_end import FrontEnd, MaskReader, PhotoSource, is_unmasked
from mvref.matching.pairs import Inliers
from mvref.matching.two_view import verify
from mvref.options import Options
from mvref.patches.gauss_newton import align_level
from mvref.patches.pyramid import Pyramid
from mvref.patches.search import COARSE
from mvref.patches.window import Window
from mvref.resolution import reduced_size, rescale_points
from mvref.threads import Threads

_EDGE = 1024  # px; photos are reduced to it, and the lengths below are in its pixels
_CORNERS, _SPACING = 1200, 7
_WINDOW = Window(side=24, sigma=6.0, stiffness=10.0, iterations=6, tolerance=0.03)
_LEAST_CORRELATION = 0.7
_MOST_VARIANCE = 10.0  # as the alignment reports it; an edge or a blur has more
_ROUNDS, _REACH = 6, 60  # of growth, and the distance that each covers
_LEAST_SEEDS = 4
_TOLERANCE = 0.4  # of the usual one, since aligned points are precise
_LEAST_INLIERS = 35  # a false seed grows into a cluster, so more than the usual number fit by chance


class _Photo(NamedTuple):
    pyramid: Pyramid
    corners: np.ndarray  # (N, 2)
    seeds: np.ndarray  # (N, 2, 3) frames of the faint keypoints: each one's shape, and then its position
    mask: np.ndarray | None


class Tracker:
    def __init__(
        self, photos: ImageSet, mask: MaskReader, cameras: Mapping[str, Camera], threads: Threads
    ) -> None:
        """For those photos that are in `cameras`."""
        self.photos, self.mask, self.threads = photos, mask, threads
        self.cameras = {
            name: camera.resized(reduced_size(camera.size, _EDGE)) for name, camera in cameras.items()
        }
        sift = load_feature("opencv_sift", max_keypoints=3000, contrast_threshold=0.01, max_ratio=0.9)
        source = PhotoSource({name: camera.size for name, camera in self.cameras.items()}, self._normalised)
        self.seeds = FrontEnd(source, sift, NearestNeighbours(sift), threads)
        self._photo = lru_cache(64)(self._prepared)
        # Each photo's corners, and after them the points that were followed into it.
        corners = threads.map(lambda name: self._photo(name).corners, list(cameras))
        self.frames = {name: _frames(points) for name, points in zip(cameras, corners, strict=True)}
        self.matches: dict[Pair, np.ndarray] = {}

    def match(self, pairs: Iterable[Pair]) -> Inliers:
        """Track those pairs that are new. Returns the number of inliers of every pair so far."""
        tentative = self.seeds.tentative([pair for pair in pairs if pair not in self.matches])
        tracked = self.threads.map(
            lambda p: self._track(p, tentative[p].indices), list(tentative), "Tracking", "pair"
        )
        for pair, (rows, frames) in zip(tentative, tracked, strict=True):
            for side, name in enumerate(pair):
                is_new = rows[:, side] < 0
                rows[is_new, side] = len(self.frames[name]) + np.arange(is_new.sum())
                self.frames[name] = np.concatenate([self.frames[name], frames[is_new, side]])
            self.matches[pair] = rows
        return {pair: len(rows) for pair, rows in self.matches.items()}

    def result(self) -> MatchedKeypoints:
        """The verified matches of every pair that was tried, in the pixels of the photos."""
        found = MatchedKeypoints({}, self.matches)
        for name, frames in self.frames.items():
            factors = np.divide(self.photos.size(name), self.cameras[name].size)
            found.keypoints[name] = rescale_points(frames[:, :, 2], factors)
            found.shapes[name] = factors[:, None] * frames[:, :, :2]
        return found

    def _reduced(self, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        size, mask = self.cameras[name].size, self.mask(name)
        grey = cv2.resize(self.photos.read(name, False, _EDGE), size, interpolation=cv2.INTER_AREA)
        return grey, None if mask is None else cv2.resize(mask.astype(np.uint8), size) > 0

    def _normalised(self, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        """The photo with shading removed and faint texture raised, but noise of 3 grey levels left weak."""
        grey, mask = self._reduced(name)
        detail = grey - cv2.GaussianBlur(grey.astype(np.float32), (0, 0), 16)
        spread = np.sqrt(cv2.GaussianBlur(detail**2, (0, 0), 16) + 3**2)
        return np.clip(128 + 40 * detail / spread, 0, 255).astype(np.uint8), mask

    def _prepared(self, name: str) -> _Photo:
        (grey, mask), faint = self._reduced(name), self.seeds.features(name)
        pyramid = AffineAligner(Options(max_edge=_EDGE // 2)).prepare(grey)
        maps = cv2.GaussianBlur(pyramid.maps()[0], (0, 0), 1.5)
        found = cv2.goodFeaturesToTrack(maps, _CORNERS, 0.02, _SPACING, blockSize=7)
        corners = np.reshape(() if found is None else found, (-1, 2)).astype(float)
        seeds = (
            _frames(faint.keypoints) if faint.shapes is None else np.dstack([faint.shapes, faint.keypoints])
        )
        return _Photo(pyramid, corners[is_unmasked(mask, corners)], seeds.astype(float), mask)

    def _track(self, pair: Pair, matches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each inlier's corner (M, 2), which is -1 in the photo that it was followed into, and its frames."""
        rows, frames = [], []
        for order in (slice(None), slice(None, None, -1)):
            source, target = map(self._photo, pair[order])
            starts, warps = source.seeds[matches[:, order][:, 0]], target.seeds[matches[:, order][:, 1]]
            warps[:, :, :2] = warps[:, :, :2] @ np.linalg.inv(starts[:, :, :2])
            corners, warps = _grown(source, target, starts[:, :, 2], warps)
            rows.append(np.column_stack([corners, np.full(len(corners), -1)])[:, order])
            warps[:, :, :2] *= _WINDOW.sigma
            frames.append(np.stack([_frames(source.corners[corners]), warps], axis=1)[:, order])
        both, cameras = np.concatenate(frames), [self.cameras[name] for name in pair]
        indices = np.c_[: len(both), : len(both)]
        kept = verify(both[:, 0, :, 2], both[:, 1, :, 2], indices, _TOLERANCE, cameras).is_inlier
        kept &= kept.sum() >= _LEAST_INLIERS
        return np.concatenate(rows)[kept], both[kept]


def _frames(points: np.ndarray) -> np.ndarray:
    return np.dstack([np.tile(_WINDOW.sigma * np.eye(2), (len(points), 1, 1)), points])


def _aligned(
    source: _Photo, target: _Photo, points: np.ndarray, warps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the points whose patches align, and their warps (M, 2, 3)."""
    pyramids, warps = (source.pyramid, target.pyramid), warps.reshape(-1, 6)
    for level in (2, 1):
        warps, quality = align_level(*pyramids, points, warps, level, COARSE)
    rows = np.flatnonzero(quality[:, 0] > _LEAST_CORRELATION)
    warps, quality = align_level(*pyramids, points[rows], warps[rows], 0, _WINDOW)
    good = (quality[:, 0] > _LEAST_CORRELATION) & (quality[:, 1] + quality[:, 3] < _MOST_VARIANCE)
    good &= is_unmasked(target.mask, warps[:, [2, 5]])
    return rows[good], warps[good].reshape(-1, 2, 3)


def _grown(
    source: _Photo, target: _Photo, points: np.ndarray, warps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The corners (M,) that can be followed from these guessed warps, and their warps into the target."""
    rows, warps = _aligned(source, target, points, warps)
    points, found = points[rows], np.full((len(source.corners), 2, 3), np.nan)
    for _ in range(_ROUNDS if len(rows) >= _LEAST_SEEDS else 0):  # each starts from what the last one found
        waiting = np.flatnonzero(np.isnan(found[:, 0, 0]))
        distances, nearest = KDTree(points).query(source.corners[waiting], distance_upper_bound=_REACH)
        tried, nearest = waiting[np.isfinite(distances)], nearest[np.isfinite(distances)]
        guesses = warps[nearest]
        guesses[:, :, 2] += np.einsum(
            "nij,nj->ni", guesses[:, :, :2], source.corners[tried] - points[nearest]
        )
        rows, warps = _aligned(source, target, source.corners[tried], guesses)
        points, found[tried[rows]] = source.corners[tried[rows]], warps
    corners = np.flatnonzero(np.isfinite(found[:, 0, 0]))
    return corners, found[corners]
