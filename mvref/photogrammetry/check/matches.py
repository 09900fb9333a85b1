"""The front end's SIFT matches by image number, as tracks, and as the rays of a set of cameras."""

from collections.abc import Iterable, Mapping
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mvref.features.matchers import NearestNeighbours
from mvref.features.opencv_sift import OpenCVSift
from mvref.io.images.image_set import StrPath
from mvref.io.outputs.cache import Cache
from mvref.matching.front_end import FrontEnd, PhotoSource, Store
from mvref.matching.pairs import global_descriptors
from mvref.matching.two_view import TwoView
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.triangulation import ray_errors
from mvref.photogrammetry.stereo.photos import Photo, Photos
from mvref.resolution import Size, reduced_size, rescale_points
from mvref.threads import Threads

Pair = tuple[int, int]  # image numbers, rising

KEYPOINT_NOISE = 0.5  # pixels of the reduced photo
_NOISE_EDGE = 640  # the size at which given keypoints are taken to have that noise
TOLERANCE = 0.6  # of the usual one, since the photos are small
_HARMLESS_K1 = 0.03


class Effort(NamedTuple):
    """Matches only have to bring the cameras within reach of the patches, so little is tried first."""

    max_edge: int
    max_keypoints: int


QUICK, THOROUGH = Effort(448, 1000), Effort(960, 3000)


class Keypoints(NamedTuple):
    pixels: np.ndarray  # (N, 2) of the camera
    shapes: np.ndarray  # (N, 2, 2) from each keypoint's unit disc to those pixels


class Matching:
    """The photos' matches at each effort. They are made once, when they are first asked for."""

    def __init__(self, photos: Photos, threads: Threads, work_dir: StrPath | None = None) -> None:
        self.photos = photos
        store = None if work_dir is None else Store(Cache(Path(work_dir)), photos.hashes, keeps_pairs=False)
        self.among = partial(PhotoMatches, photos, threads, store)
        self.at = cache(lambda effort: self.among(effort, np.flatnonzero(photos.present)))


class PhotoMatches:
    """The keypoints of the `present` photos, and the matches of the pairs that have been asked for."""

    def __init__(
        self, photos: Photos, threads: Threads, store: Store | None, effort: Effort, present: np.ndarray
    ) -> None:
        self.photos, self.threads, self.present, (edge, count) = photos, threads, present, effort
        limits: dict[str, Any] = {"max_edge": edge, "max_edge_sum": 2 * edge, "max_keypoints": count}
        sift = OpenCVSift(name="sift", max_ratio=0.8, contrast_threshold=0.008, **limits)
        self.pixel_sizes = reduced_pixel_sizes(photos, edge)
        self._numbers = {photos.names[image]: image for image in self.present.tolist()}
        self._sizes = sizes = {
            n: reduced_size(tuple(photos.sizes[i]), edge) for n, i in self._numbers.items()
        }
        source = PhotoSource(sizes, lambda n: reduced_photo(photos[self._numbers[n]], sizes[n]), TOLERANCE)
        self.front_end = FrontEnd(source, sift, NearestNeighbours(sift), threads, store=store)
        self.keypoints = [self._keypoints(name) for name in photos.names]
        self.inliers: dict[Pair, np.ndarray] = {}  # (M, 2); empty for photos that do not overlap

    def _keypoints(self, name: str) -> Keypoints:
        if name not in self._numbers or (found := self.front_end.features(name)).shapes is None:
            return Keypoints(np.empty((0, 2)), np.empty((0, 2, 2)))
        image = self._numbers[name]
        factors = self.photos.sizes[image] / self.photos.zooms[image] / self._sizes[name]
        pixels = rescale_points(found.keypoints.astype(float), factors)
        return Keypoints(pixels, factors[:, None] * found.shapes)

    def descriptors(self, name: str) -> np.ndarray:
        return self.front_end.features(name).descriptors if name in self._numbers else np.empty((0, 128), "f")

    def pixels(self, image: int) -> np.ndarray:
        """(N, 2) its keypoints, at the size at which they were matched."""
        return self.keypoints[image].pixels / self.pixel_sizes[image]

    def views(self, pairs: Iterable[Pair]) -> dict[Pair, TwoView]:
        """What the photos alone say of each pair."""
        names = self.photos.names
        named = {(i, j): (names[i], names[j]) for i, j in sorted(map(sorted, pairs)) if i != j}
        self.front_end.match(named.values())
        return {pair: self.front_end.views[pair_names] for pair, pair_names in named.items()}

    def match(self, pairs: Iterable[Pair], cameras: CameraSet) -> None:
        """Add the pairs' inliers. Where lenses bend the epipolar lines, they are verified on bearings."""
        bends = any(not c.is_perspective or abs(c.values["k1"]) > _HARMLESS_K1 for c in cameras.intrinsics)
        if bends and not self.front_end.source.cameras:
            sized = {n: cameras.camera(i).resized(self._sizes[n]) for n, i in self._numbers.items()}
            self.front_end.verify_with(sized)
        self.inliers |= {pair: view.inliers for pair, view in self.views(pairs).items()}

    def nearby_pairs(self, cameras: CameraSet, count: int) -> list[Pair]:
        """Each photo with the `count` whose cameras stand and look most alike."""
        centres, axes = cameras.centres[self.present], cameras.axes[self.present]
        ranks = list(range(1, min(count + 1, len(centres)) + 1))
        # A step to the farthest of a camera's nearest neighbours counts as much as rotating by 25 degrees.
        reach = np.median(KDTree(centres).query(centres, ranks[-1:])[0]) or 1.0
        places = np.hstack([0.45 * centres / reach, axes])
        nearest = self.present[KDTree(places).query(places, ranks)[1]]
        return [(int(i), int(j)) for i, others in zip(self.present, nearest, strict=True) for j in others]

    def alike_pairs(self, images: Iterable[int], count: int) -> list[Pair]:
        """Each of `images` with the `count` photos that look most like it, wherever their cameras are."""
        pairs = []
        for image in images:
            ranked = self.present[np.argsort(-self._similarities[image, self.present], kind="stable")]
            pairs += [(int(image), other) for other in ranked[ranked != image][:count].tolist()]
        return pairs

    @cached_property
    def _similarities(self) -> np.ndarray:
        signatures = global_descriptors(self.photos.names, self.descriptors)
        return signatures @ signatures.T

    def overlapping(self) -> list[Pair]:
        return [pair for pair, inliers in self.inliers.items() if len(inliers)]

    def are_matched(self, matches: Mapping[Pair, np.ndarray]) -> list[np.ndarray]:
        """For each photo, the mask of its keypoints that are in `matches`."""
        matched = [np.zeros(len(keypoints.pixels), bool) for keypoints in self.keypoints]
        for (i, j), rows in matches.items():
            matched[i][rows[:, 0]] = matched[j][rows[:, 1]] = True
        return matched

    def matched_keypoints(self) -> np.ndarray:
        """(I,) how many of each photo's keypoints have a verified match."""
        return np.array([mask.sum() for mask in self.are_matched(self.inliers)])

    def rays(self, cameras: CameraSet, pair: Pair, matches: np.ndarray) -> list[np.ndarray]:
        """The world's unit vectors (M, 3) towards the matched points, from each of the two cameras."""
        return [
            cameras.bearings(np.full(len(matches), image), self.keypoints[image].pixels[column])
            for image, column in zip(pair, matches.T, strict=True)
        ]

    def errors(self, cameras: CameraSet, pairs: Iterable[Pair]) -> np.ndarray:
        """For each pair, the median angle in radians between its matches' rays and their epipolar planes."""

        def error(pair: Pair) -> float:
            matches = self.inliers[pair][:: len(self.inliers[pair]) // 50 + 1]
            rays = self.rays(cameras, pair, matches)
            angles = ray_errors(rays[0], rays[1], cameras.centres[pair[1]] - cameras.centres[pair[0]])
            return float(np.median(np.nan_to_num(angles, nan=np.pi)))

        return np.array([error(pair) for pair in pairs])

    def tracks(self, matches: Mapping[Pair, np.ndarray]) -> Tracks:
        """With no points yet."""
        point_of, image_of, rows = join_matches(self.keypoints, matches)
        pixels = np.concatenate([keypoints.pixels for keypoints in self.keypoints])[rows]
        points = np.zeros((point_of.max(initial=-1) + 1, 3))
        return Tracks.of(points, point_of, image_of, pixels, KEYPOINT_NOISE * self.pixel_sizes[image_of])


def join_matches(keypoints: list[Keypoints], matches: Mapping[Pair, np.ndarray]) -> tuple[np.ndarray, ...]:
    """Each observation's track, its image, and its row among the keypoints of all photos.

    A photo that a track meets twice is left out of it.
    """
    counts = [len(found.pixels) for found in keypoints]
    firsts, image_of = np.cumsum([0, *counts]), np.repeat(np.arange(len(counts)), counts)
    edges = np.concatenate([np.empty((0, 2), int), *(m + firsts[list(p)] for p, m in matches.items())])
    graph = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (firsts[-1],) * 2)
    labels = connected_components(graph, directed=False)[1].astype(np.int64)
    _, rows, repeats = np.unique(labels * len(counts) + image_of, True, return_counts=True)
    rows = rows[repeats == 1]
    rows = rows[np.bincount(labels[rows])[labels[rows]] > 1]
    return np.unique(labels[rows], return_inverse=True)[1], image_of[rows], rows


def reduced_photo(photo: Photo, size: Size) -> tuple[np.ndarray, np.ndarray | None]:
    """The photo in 8 bits at a smaller size, and its mask."""
    grey = cv2.convertScaleAbs(cv2.resize(photo.level(0), size, interpolation=cv2.INTER_AREA), alpha=1 / 256)
    if photo.clearance is None:
        return grey, None
    return grey, cv2.resize(photo.clearance, size, interpolation=cv2.INTER_NEAREST_EXACT) > 0


def reduced_pixel_sizes(photos: Photos, max_edge: int = _NOISE_EDGE) -> np.ndarray:
    """(I,) the width, in its camera's pixels, of a pixel of each photo reduced to `max_edge`."""
    return np.maximum(photos.sizes.max(axis=1) / max_edge, 1) / photos.zooms.mean(axis=1)
