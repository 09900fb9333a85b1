"""The one matching front end: features for each photo, and matches for the pairs that are asked for.

`reconstruct` maps from its verified matches, and the judge takes its evidence from them. The evaluation
takes the tentative ones, since its protocols say how they are verified.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Self

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

from mvref.features.base import Feature, Features
from mvref.features.matchers import Matcher, NearestNeighbours
from mvref.features.matching import Matches
from mvref.features.opencv_sift import OpenCVSift
from mvref.geometry.cameras import Camera
from mvref.graph import Pair
from mvref.io.images.image_set import ImageSet
from mvref.io.outputs.cache import Arrays, Cache, digest
from mvref.matching import upright
from mvref.matching.pairs import Inliers
from mvref.matching.two_view import TwoView, pixel_size, verify
from mvref.resolution import Size
from mvref.threads import Answer, Item, Threads

REVISION = 1  # raise it when the verified matches change, so that stored ones are made again
_RESIDENT = 64  # photos whose descriptors stay in memory at full precision
_MASK_MARGIN = 2  # pixels; the outline of a mask is no feature of the scene
_MOST_SIFTS = 8  # at once; each takes up to 500 MB

MaskReader = Callable[[str], np.ndarray | None]  # a photo's usable pixels, or None for all


class PhotoSource(NamedTuple):
    sizes: Mapping[str, Size]
    read: Callable[[str], tuple[np.ndarray, np.ndarray | None]]  # a photo, and its mask
    tolerance: float = 1.0  # times the usual distance of an inlier from its epipolar line
    cameras: Mapping[str, Camera] = {}  # where they are known; fisheyes and 360-degree photos need them

    @classmethod
    def of(cls, images: ImageSet, matcher: Matcher, mask: MaskReader = lambda _: None) -> Self:
        color = matcher.feature.color or matcher.needs_images
        sizes = {name: images.size(name) for name in images.sources}
        return cls(sizes, lambda name: (images.read(name, color), mask(name)))


class Store(NamedTuple):
    """Where finished work is kept, under a hash of what it was made from."""

    cache: Cache
    photo_hashes: Mapping[str, str]
    keeps_pairs: bool = True  # those of few keypoints are matched about as quickly as they are stored


class FrontEnd:
    """`quarter_turns` stand photos upright, for features that need them so."""

    def __init__(
        self,
        source: PhotoSource,
        feature: Feature,
        matcher: Matcher,
        threads: Threads,
        quarter_turns: Mapping[str, int] | None = None,
        store: Store | None = None,
    ) -> None:
        self.source, self.feature, self.matcher, self.threads = source, feature, matcher, threads
        self.store, self.features = store, lru_cache(_RESIDENT)(self._features)
        self.quarter_turns = dict.fromkeys(source.sizes, 0) | dict(quarter_turns or {})
        self.views: dict[Pair, TwoView] = {}
        self._in_memory: dict[str, Arrays] = {}
        if store is not None:
            identity, self._matcher_key = feature.identity(), digest(matcher.identity())
            hashes = store.photo_hashes
            self._keys = {n: digest(identity, hashes[n], turns) for n, turns in self.quarter_turns.items()}
        sifts = _MOST_SIFTS if isinstance(feature, OpenCVSift) else 1
        self._map(lambda name: len(self.features(name)), list(source.sizes), sifts, "Finding keypoints")

    def descriptors(self, name: str) -> np.ndarray:
        return self.features(name).descriptors

    def tentative(self, pairs: Sequence[Pair]) -> dict[Pair, Matches]:
        return self._for_pairs(self._tentative, pairs)

    def match(self, pairs: Iterable[Pair]) -> Inliers:
        """Match and verify those pairs that are new. Returns the number of inliers of every pair so far."""
        new = [pair for pair in pairs if pair not in self.views]
        self.views |= self._for_pairs(lambda pair: self._verified(pair, self._tentative(pair).indices), new)
        return {pair: int(view.is_inlier.sum()) for pair, view in self.views.items()}

    def verify_with(self, cameras: Mapping[str, Camera]) -> None:
        """Verify the pairs so far again, and all later ones, with these cameras."""
        self.source, views = self.source._replace(cameras=cameras), self.views
        self.views = self._for_pairs(lambda pair: self._verified(pair, views[pair].matches), list(views))

    def _for_pairs(self, function: Callable[[Pair], Answer], pairs: Sequence[Pair]) -> dict[Pair, Answer]:
        most = self.threads.count if isinstance(self.matcher, NearestNeighbours) else 1
        return dict(zip(pairs, self._map(function, pairs, most, "Matching", "pair"), strict=True))

    def _map(
        self, work: Callable[[Item], Answer], items: Sequence[Item], most: int, *bar: str
    ) -> list[Answer]:
        """Work on at `most` so many threads: on one for a network, which starts more by itself."""
        count = min(self.threads.count, most)
        with threadpool_limits(1 if count > 1 else self.threads.count, "blas"):
            return replace(self.threads, count=count).map(work, items, *bar)

    def _features(self, name: str) -> Features:
        if self.store is not None:
            arrays = self.store.cache.arrays("features", self._keys[name], lambda: self._extract(name))
        else:
            arrays = self._in_memory[name] = self._in_memory.get(name) or self._extract(name)
        descriptors = arrays["descriptors"].astype(np.float32)
        descriptors /= np.maximum(np.linalg.norm(descriptors, axis=1, keepdims=True), 1e-12)
        return Features(**(arrays | {"descriptors": descriptors}))

    def _extract(self, name: str) -> Arrays:
        (image, mask), turns = self.source.read(name), self.quarter_turns[name]
        if mask is not None:  # what is hidden must not use up the number of keypoints
            image = _flattened_outside(image, mask)
        found = self.feature.extract(np.ascontiguousarray(np.rot90(image, turns)))
        found = upright.rotated(found, upright.rotated_size(self.source.sizes[name], turns), -turns)
        kept = is_unmasked(mask, found.keypoints)
        arrays = {key: values[kept] for key, values in vars(found).items() if values is not None}
        return arrays | {"descriptors": arrays["descriptors"].astype(np.float16)}

    def _tentative(self, pair: Pair) -> Matches:
        def compute() -> Matches:
            # A learned matcher reads positions too, and expects them upright.
            sizes, turns = [self.source.sizes[n] for n in pair], [self.quarter_turns[n] for n in pair]
            features0, features1 = map(upright.rotated, map(self.features, pair), sizes, turns)
            size0, size1 = map(upright.rotated_size, sizes, turns)
            photos = (np.rot90(self.source.read(n)[0], self.quarter_turns[n]).copy() for n in pair)
            images = {"images": tuple(photos)} if self.matcher.needs_images else {}
            return self.matcher.match(features0, features1, size0, size1, **images)

        if self.store is None or not self.store.keeps_pairs:
            return compute()
        key = digest(self._matcher_key, self._keys[pair[0]], self._keys[pair[1]])
        kind = f"matches/{key[:2]}"  # so that no folder gets too full
        return Matches(**self.store.cache.arrays(kind, key, lambda: vars(compute())))

    def _verified(self, pair: Pair, matches: np.ndarray) -> TwoView:
        keypoints0, keypoints1 = (self.features(name).keypoints for name in pair)
        pixel = self.source.tolerance * pixel_size(*(self.source.sizes[name] for name in pair))
        cameras = [self.source.cameras[name] for name in pair] if self.source.cameras else None
        return verify(keypoints0, keypoints1, matches, pixel, cameras)


def is_unmasked(mask: np.ndarray | None, points: np.ndarray) -> np.ndarray:
    if mask is None:
        return np.ones(len(points), bool)
    core = cv2.erode(mask.astype(np.uint8), np.ones((2 * _MASK_MARGIN + 1,) * 2, np.uint8))
    x, y = np.clip(np.rint(points).astype(int), 0, np.subtract(mask.shape[::-1], 1)).T
    return core[y, x] > 0


def _flattened_outside(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The image fading to its mean outside the mask, gently enough to make no edge."""
    distance = cv2.distanceTransform((~mask).astype(np.uint8), cv2.DIST_L2, 3)
    weight = np.clip(1 - distance / (0.02 * max(mask.shape)), 0, 1)
    weight = weight[..., None] if image.ndim == 3 else weight
    mean = np.float32(image.mean())
    return np.rint(mean + weight * (image - mean)).astype(np.uint8)
