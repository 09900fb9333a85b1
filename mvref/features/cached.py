"""Extraction and matching for a set of images, through the cache."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mvref.features import Feature, Features, Matches
from mvref.features.matchers import Matcher
from mvref.graph import Pair
from mvref.io.images.image_set import ImageSet
from mvref.io.outputs.cache import Arrays, Cache, digest
from mvref.progress import with_progress

RESIDENT = 24  # images whose descriptors stay in memory


class ImageFeatures:
    """Keypoints and shapes are kept in memory. Descriptors are read from the cache when needed."""

    def __init__(self, images: ImageSet, feature: Feature, cache: Cache, shown: bool) -> None:
        self.images, self.feature, self.cache, self.shown = images, feature, cache, shown
        self.load = lru_cache(RESIDENT)(self._load)
        self.keys: dict[str, str] = {}
        self.keypoints: dict[str, np.ndarray] = {}
        self.shapes: dict[str, np.ndarray] = {}
        identity = feature.identity()
        for name in with_progress(images.sources, f"Extracting {feature.name}", shown):
            self.keys[name] = digest(identity, images.fingerprint(name))
            features = self.load(name)
            self.keypoints[name] = features.keypoints
            if features.shapes is not None:
                self.shapes[name] = features.shapes

    def _load(self, name: str) -> Features:
        def extract() -> Arrays:
            found = vars(self.feature.extract(self.images.read(name, self.feature.color)))
            present = {key: values for key, values in found.items() if values is not None}
            return present | {"descriptors": found["descriptors"].astype(np.float16)}

        arrays = self.cache.arrays("features", self.keys[name], extract)
        descriptors = arrays.pop("descriptors").astype(np.float32)
        descriptors /= np.maximum(np.linalg.norm(descriptors, axis=1, keepdims=True), 1e-12)
        return Features(descriptors=descriptors, **arrays)

    def match(self, pairs: Sequence[Pair], matcher: Matcher) -> dict[Pair, Matches]:
        identity = matcher.identity()

        def one(name0: str, name1: str) -> Matches:
            def compute() -> Arrays:
                sizes = self.images.size(name0), self.images.size(name1)
                return vars(matcher.match(self.load(name0), self.load(name1), *sizes))

            key = digest(identity, self.keys[name0], self.keys[name1])
            return Matches(**self.cache.arrays(f"matches/{key[:2]}", key, compute))  # no folder gets too full

        return {pair: one(*pair) for pair in with_progress(pairs, "Matching", self.shown)}
