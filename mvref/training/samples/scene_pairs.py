"""Drawing the real pairs of a MegaDepth scene: a keypoint and a matching image for each."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import cv2
import numpy as np
from numpy.random import Generator

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest, DepthView, confirm, depth_at, local_geometry
from mvref.io.megadepth.scenes import DepthScene
from mvref.training.samples.sample import Crops, crop
from mvref.training.samples.store import Pair, crop_radius

ROUNDS = 4  # of drawing, each of which decodes every image twice
SURPLUS = 1.6  # candidates for each pair that is wanted, as the depth test rejects some
TRIES = 8  # keypoints that are looked at for one with depth


class SceneReader:
    """Decodes a scene's frames, keeps the latest few, and notes why any cannot be used."""

    def __init__(self, scene: DepthScene) -> None:
        self.scene, self.unusable = scene, dict[str, str]()
        self.view, self._detections = lru_cache(4)(self._load), lru_cache(1024)(self._detect)
        self._taken: set[tuple[str, str, float, float]] = set()

    def draw(self, count: int, test: DepthTest, patch_size: int, rng: Generator) -> list[Pair]:
        """Up to `count` distinct pairs. They are cut image by image, since decoding is the cost."""
        pairs, drawn = self.scene.pairs, list[Pair]()
        for attempt in range(ROUNDS if len(pairs) else 0):
            wanted = count - len(drawn)
            candidates = rng.choice(pairs, math.ceil(SURPLUS * min(wanted * 4**attempt, count)))
            found = list(self._cut(candidates, test, crop_radius(patch_size), rng))
            drawn += [found[row] for row in rng.permutation(len(found))[:wanted]]
        return drawn

    def _cut(self, pairs: np.ndarray, test: DepthTest, radius: int, rng: Generator) -> Iterator[Pair]:
        """For each pair of images, a keypoint with depth in the first, if the second confirms that."""
        by_target = defaultdict(list)
        for pair, count in zip(*np.unique(pairs, axis=0, return_counts=True), strict=True):
            key0, key1 = self.scene.pair_keys(pair)
            if (view := self.view(key0)) is None:
                continue
            if (shared := self.scene.shared_points(key0, key1)) is None:
                found = self._detections(key0)
                points = found[rng.choice(len(found), min(count * TRIES, len(found)), replace=False)]
            else:
                points = rng.permutation(shared[0])[: count * TRIES]
            fresh = [(key0, key1, x, y) not in self._taken for x, y in points.tolist()]
            points = points[np.array(fresh, bool) & (depth_at(view.depth, points) > 0)][:count]
            self._taken.update((key0, key1, x, y) for x, y in points.tolist())
            other = DepthView(view.image, view.depth, self.scene.frames[key1].camera())  # for its camera
            for point, world in zip(points, view.lift(points), strict=True):
                jacobian, near_edge = local_geometry(view, other, point)
                if np.isfinite(jacobian).all() and self.scene.allows_scale(jacobian):
                    by_target[key1].append((world, crop(view.image, point, radius), jacobian, near_edge))
        for key, listed in reversed(by_target.items()):
            if (view := self.view(key)) is not None:
                points, visible = confirm(view, np.array([world for world, *_ in listed]), test)
                for row in np.flatnonzero(visible):
                    _, source, jacobian, near_edge = listed[row]
                    yield Crops(*source, *crop(view.image, points[row], radius), jacobian), near_edge

    def _load(self, key: str) -> DepthView | None:
        try:
            return None if key in self.unusable else self.scene.frames[key].load()
        except InputError as error:
            self.unusable[key] = str(error)
            return None

    def _detect(self, key: str) -> np.ndarray:
        """SIFT's keypoints that have depth, for an index that lists no observations."""
        view = self.view(key)
        assert view is not None
        grey, mask = cv2.cvtColor(view.image, cv2.COLOR_RGB2GRAY), (view.depth > 0).astype(np.uint8)
        found = cv2.SIFT.create(enable_precise_upscale=True).detect(grey, mask)
        return np.unique(np.array([keypoint.pt for keypoint in found]).reshape(-1, 2), axis=0)
