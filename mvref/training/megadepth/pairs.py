"""Drawing the real pairs of a MegaDepth scene."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest, DepthView
from mvref.io.megadepth.scenes import DepthScene
from mvref.training.samples.sample import Crops
from mvref.training.samples.store import real_pairs

POINTS_PER_PAIR = 16  # the fewest taken from one pair of images, since decoding them is the cost
PATIENCE = 200  # pairs of images in a row that give nothing, before a scene is given up


class SceneReader:
    """Decodes a scene's frames, keeps the latest few, and notes why any cannot be used."""

    def __init__(self, scene: DepthScene) -> None:
        self.scene = scene
        self.unusable: dict[str, str] = {}
        self.view = lru_cache(maxsize=4)(self._load)
        self._detections = lru_cache(maxsize=1024)(self._detect)

    def keypoints(self, key0: str, key1: str) -> np.ndarray:
        """Triangulated keypoints of the first image that the second observes, or else SIFT's."""
        shared = self.scene.shared_points(key0, key1)
        return self._detections(key0) if shared is None else shared[0]

    def _load(self, key: str) -> DepthView | None:
        if key not in self.unusable:
            try:
                return self.scene.frames[key].load()
            except InputError as error:
                self.unusable[key] = str(error)
        return None

    def _detect(self, key: str) -> np.ndarray:
        view = self.view(key)
        assert view is not None
        detector = cv2.SIFT.create(enable_precise_upscale=True)
        found = detector.detect(
            cv2.cvtColor(view.image, cv2.COLOR_RGB2GRAY), (view.depth > 0).astype(np.uint8)
        )
        return np.unique(np.array([keypoint.pt for keypoint in found]).reshape(-1, 2), axis=0)


def draw_pairs(
    reader: SceneReader, count: int, test: DepthTest, patch_size: int, rng: np.random.Generator
) -> Iterator[tuple[Crops, bool]]:
    """Up to `count` distinct pairs, from pairs of images in a random order."""
    scene, fruitless = reader.scene, 0
    for number, pair in enumerate(rng.permutation(scene.pairs)):
        if count <= 0 or fruitless == PATIENCE:
            return
        fruitless += 1
        key0, key1 = scene.pair_keys(pair)
        if (view0 := reader.view(key0)) is None or (view1 := reader.view(key1)) is None:
            continue
        share = max(POINTS_PER_PAIR, math.ceil(count / (len(scene.pairs) - number)))
        points = rng.permutation(reader.keypoints(key0, key1))
        for drawn in islice(real_pairs(view0, view1, points, test, patch_size), min(share, count)):
            count, fruitless = count - 1, 0
            yield drawn
