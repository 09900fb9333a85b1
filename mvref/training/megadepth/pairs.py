"""Drawing the real pairs of a MegaDepth scene: a keypoint and a matching image for each."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.geometry.cameras import PIXEL_CENTRE
from mvref.geometry.depth import DepthTest, DepthView, confirm, depth_at, local_geometry
from mvref.io.megadepth.scenes import DepthScene
from mvref.training.samples.sample import Crops, crop
from mvref.training.samples.store import crop_radius

ROUNDS = 4  # of drawing, each of which decodes every image twice
SURPLUS = 1.6  # candidates for each pair that is wanted, as the depth test rejects some
TRIES = 8  # keypoints that are looked at for one with depth


class SceneReader:
    """Decodes a scene's frames, keeps the latest few, and notes why any cannot be used."""

    def __init__(self, scene: DepthScene) -> None:
        self.scene = scene
        self.unusable: dict[str, str] = {}
        self.view = lru_cache(maxsize=4)(self._load)
        self._detections = lru_cache(maxsize=1024)(self._detect)

    def keypoints(self, key0: str, key1: str, count: int, rng: np.random.Generator) -> np.ndarray:
        """Up to `count` keypoints of the first image that the second observes too, or else SIFT's."""
        seen = self.scene.observations
        if key0 not in seen or key1 not in seen:
            found = self._detections(key0)
            return found[rng.choice(len(found), min(count, len(found)), replace=False)]
        ids = rng.permutation(sorted(seen[key0].keys() & seen[key1].keys()))[:count]
        return np.array([seen[key0][point] for point in ids], float).reshape(-1, 2) - PIXEL_CENTRE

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


class Source(NamedTuple):
    """What is kept of a keypoint while its own image is no longer in memory."""

    image: np.ndarray
    point: np.ndarray
    world: np.ndarray  # (3,)
    jacobian: np.ndarray
    near_edge: bool


@dataclass
class PairDrawer:
    """Each pair is drawn on its own. They are then cut image by image, since decoding is the cost."""

    reader: SceneReader
    test: DepthTest
    patch_size: int
    rng: np.random.Generator
    _taken: set[tuple[str, str, float, float]] = field(default_factory=set)

    def draw(self, count: int) -> list[tuple[Crops, bool]]:
        """Up to `count` distinct pairs, and whether each is near an occlusion edge."""
        pairs, drawn = self.reader.scene.pairs, list[tuple[Crops, bool]]()
        for attempt in range(ROUNDS if len(pairs) else 0):
            wanted = count - len(drawn)
            candidates = self.rng.choice(pairs, math.ceil(SURPLUS * min(wanted * 4**attempt, count)))
            found = list(self._in_targets(self._in_sources(candidates)))
            drawn += [found[row] for row in self.rng.permutation(len(found))[:wanted]]
        return drawn

    def _in_sources(self, candidates: np.ndarray) -> dict[str, list[Source]]:
        """A keypoint with depth for each candidate pair of images, listed by the second image."""
        scene, sources = self.reader.scene, defaultdict(list)
        for pair, count in zip(*np.unique(candidates, axis=0, return_counts=True), strict=True):
            key0, key1 = scene.pair_keys(pair)
            if (view := self.reader.view(key0)) is None:
                continue
            points = self.reader.keypoints(key0, key1, count * TRIES, self.rng)
            fresh = [(key0, key1, x, y) not in self._taken for x, y in points.tolist()]
            points = points[np.array(fresh, bool) & (depth_at(view.depth, points) > 0)][:count]
            self._taken.update((key0, key1, x, y) for x, y in points.tolist())
            other = DepthView(view.image, view.depth, scene.frames[key1].camera())  # only its camera is used
            for point, world in zip(points, view.lift(points), strict=True):
                jacobian, near_edge = local_geometry(view, other, point)
                if np.isfinite(jacobian).all() and scene.allows_scale(jacobian):
                    cut = crop(view.image, point, crop_radius(self.patch_size))
                    sources[key1].append(Source(*cut, world, jacobian, near_edge))
        return sources

    def _in_targets(self, sources: dict[str, list[Source]]) -> Iterator[tuple[Crops, bool]]:
        """Those whose depth the second image confirms."""
        while sources:
            key, listed = sources.popitem()
            if (view := self.reader.view(key)) is None:
                continue
            points, visible = confirm(view, np.array([source.world for source in listed]), self.test)
            for row in np.flatnonzero(visible):
                source, cut = listed[row], crop(view.image, points[row], crop_radius(self.patch_size))
                yield Crops(source.image, source.point, *cut, source.jacobian), source.near_edge
