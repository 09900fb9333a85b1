"""The matching front end: keypoints for each photo, and verified matches for the pairs that are asked for.

It needs no cameras. `reconstruct` maps from its matches, the judge takes its evidence from them, and
`refine` starts from them.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

from mvref.features.base import Feature, Features
from mvref.features.matchers import Matcher, NearestNeighbours
from mvref.features.opencv_sift import OpenCVSift
from mvref.graph import Pair
from mvref.io.outputs.cache import Arrays, Cache, digest
from mvref.matching.pairs import Inliers
from mvref.photogrammetry.sfm import upright
from mvref.photogrammetry.sfm.two_view import TwoView, pixel_size, verify
from mvref.resolution import Size
from mvref.threads import Threads

REVISION = 1  # raise it when the matches change, so that stored ones are made again
_RESIDENT = 64  # photos whose descriptors stay in memory at full precision
_MASK_MARGIN = 2  # pixels; the outline of a mask is no feature of the scene
_MOST_SIFTS = 8  # at once; each takes up to 500 MB


class PhotoSource(NamedTuple):
    sizes: Mapping[str, Size]
    read: Callable[[str], tuple[np.ndarray, np.ndarray | None]]  # a photo as the feature wants it; its mask
    tolerance: float = 1.0  # times the usual distance of an inlier from its epipolar line


class Store(NamedTuple):
    """Where finished work is kept, under a hash of what it was made from."""

    cache: Cache
    photo_hashes: Mapping[str, str]
    keeps_pairs: bool = True  # those of few keypoints are matched about as quickly as they are stored


class FrontEnd:
    """`turns` are the quarter turns that stand photos upright, for features that need them so."""

    def __init__(
        self,
        source: PhotoSource,
        feature: Feature,
        matcher: Matcher,
        threads: Threads,
        turns: Mapping[str, int] | None = None,
        store: Store | None = None,
    ) -> None:
        self.source, self.feature, self.matcher, self.threads = source, feature, matcher, threads
        self.turns, self.store = turns or {}, store
        self.features = lru_cache(_RESIDENT)(self._features)
        self.views: dict[Pair, TwoView] = {}
        self._in_memory: dict[str, Arrays] = {}
        self._keys: dict[str, str] = {}
        if store is not None:
            identity = feature.identity()
            for name in source.sizes:
                self._keys[name] = digest(identity, store.photo_hashes[name], self.turns.get(name, 0))
        # A network has threads of its own.
        count = min(threads.count, _MOST_SIFTS) if isinstance(feature, OpenCVSift) else 1
        with threadpool_limits(1 if count > 1 else threads.count, "blas"):
            replace(threads, count=count).map(
                lambda name: len(self.features(name)), list(source.sizes), "Finding keypoints"
            )

    def match(self, pairs: Iterable[Pair]) -> Inliers:
        """Match those pairs that are new. Returns the number of inliers of every pair so far."""
        new = [pair for pair in pairs if pair not in self.views]
        count = self.threads.count if isinstance(self.matcher, NearestNeighbours) else 1
        with threadpool_limits(1 if count > 1 else self.threads.count, "blas"):
            found = replace(self.threads, count=count).map(self._view, new, "Matching", "pair")
        self.views.update(zip(new, found, strict=True))
        return self.inlier_counts()

    def inlier_counts(self) -> Inliers:
        return {pair: int(view.is_inlier.sum()) for pair, view in self.views.items()}

    def _features(self, name: str) -> Features:
        if self.store is not None:
            arrays = self.store.cache.arrays("features", self._keys[name], lambda: self._extract(name))
        else:
            arrays = self._in_memory[name] = self._in_memory.get(name) or self._extract(name)
        descriptors = arrays["descriptors"].astype(np.float32)
        descriptors /= np.maximum(np.linalg.norm(descriptors, axis=1, keepdims=True), 1e-12)
        return Features(**(arrays | {"descriptors": descriptors}))

    def _extract(self, name: str) -> Arrays:
        (image, mask), turns = self.source.read(name), self.turns.get(name, 0)
        if mask is not None:  # what is hidden must not use up the number of keypoints
            image = _flattened_outside(image, mask)
        found = self.feature.extract(np.ascontiguousarray(np.rot90(image, turns)))
        found = upright.turned(found, upright.turned_size(self.source.sizes[name], turns), -turns)
        kept = slice(None) if mask is None else _inside(mask, found.keypoints)
        arrays = {key: values[kept] for key, values in vars(found).items() if values is not None}
        return arrays | {"descriptors": arrays["descriptors"].astype(np.float16)}

    def _view(self, pair: Pair) -> TwoView:
        if self.store is None or not self.store.keeps_pairs:
            return self._match_and_verify(pair)
        matcher_key = digest(self.matcher.identity(), REVISION)
        key = digest(matcher_key, self._keys[pair[0]], self._keys[pair[1]])
        return TwoView(**self.store.cache.arrays("pairs", key, lambda: vars(self._match_and_verify(pair))))

    def _match_and_verify(self, pair: Pair) -> TwoView:
        stored = [self.features(name) for name in pair]
        sizes, turns = [self.source.sizes[name] for name in pair], [self.turns.get(name, 0) for name in pair]
        # A learned matcher reads positions too, and expects them upright.
        features0, features1 = map(upright.turned, stored, sizes, turns)
        size0, size1 = map(upright.turned_size, sizes, turns)
        matches = self.matcher.match(features0, features1, size0, size1).indices
        pixel = self.source.tolerance * pixel_size(*sizes)
        return verify(stored[0].keypoints, stored[1].keypoints, matches, pixel)


def _flattened_outside(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The image fading to its mean outside the mask, gently enough to make no edge."""
    distance = cv2.distanceTransform((~mask).astype(np.uint8), cv2.DIST_L2, 3)
    weight = np.clip(1 - distance / (0.02 * max(mask.shape)), 0, 1)
    weight = weight[..., None] if image.ndim == 3 else weight
    mean = np.float32(image.mean())
    return np.rint(mean + weight * (image - mean)).astype(np.uint8)


def _inside(mask: np.ndarray, points: np.ndarray) -> np.ndarray:
    core = cv2.erode(mask.astype(np.uint8), np.ones((2 * _MASK_MARGIN + 1,) * 2, np.uint8))
    x, y = np.clip(np.rint(points).astype(int), 0, np.subtract(mask.shape[::-1], 1)).T
    return core[y, x] > 0
