"""Cutting real pairs into files of crops, so that training reads kilobytes for each and decodes nothing."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest, DepthView, confirm, depth_at, local_geometry, transfer
from mvref.io.megadepth.scenes import DepthScene
from mvref.io.outputs.cache import Cache, Maker, digest, write_arrays
from mvref.training.samples.sample import Crops, crop

REVISION = 2  # of how patches are cut and stored; it is part of their keys
KIND = "patches"

Pair = tuple[Crops, bool]  # and whether it is near an occlusion edge
ROUNDS = 4  # of drawing, each of which decodes every image twice
SURPLUS = 1.6  # candidates for each pair that is wanted, as the depth test rejects some
TRIES = 8  # keypoints that are looked at for one with depth


class PairStore:
    """The pairs that `write_pairs` left in a folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with np.load(path / "contents.npz") as contents:
            self._record, near_edge = _record(int(contents["radius"])), contents["near_edge"]
            self.skipped: list[str] = contents["skipped"].tolist()
        order = np.random.default_rng(0).permutation(len(near_edge))
        self._rows = {None: order} | {flag: order[near_edge[order] == flag] for flag in (True, False)}

    def __len__(self) -> int:
        return len(self._rows[None])

    def read(self, serial: int, near_edge: bool | None = None) -> Crops:
        """Successive serial numbers give every pair once before any comes again."""
        rows = self._rows[near_edge if len(self._rows[near_edge]) else None]
        start = int(rows[serial % len(rows)]) * self._record.itemsize
        images, points, jacobian = np.fromfile(self.path / "pairs", self._record, 1, offset=start).item()
        return Crops(images[0], points[0], images[1], points[1], jacobian)


class ScenePairs:
    """A scene's pairs without end. They are cut in blocks of `size`, each when a run first reaches it."""

    def __init__(self, cache: Cache, key: str, size: int, write: Callable[[int, Path], None]) -> None:
        self.cache, self.key, self.size, self.write = cache, key, size, write
        self._blocks: dict[int, PairStore] = {}

    def __len__(self) -> int:
        return len(self.block(0))

    def maker(self, block: int) -> dict[str, Maker]:
        """For `Cache.fill`, which must have made the first block before anything is read."""
        return {digest(self.key, block): partial(self.write, block)}

    def block(self, number: int) -> PairStore:
        if number not in self._blocks:
            if number:
                self.cache.fill(KIND, self.maker(number), 1, "Cutting further patches")
            self._blocks[number] = PairStore(self.cache.place(KIND, digest(self.key, number)))
        return self._blocks[number]

    def read(self, serial: int, near_edge: bool | None = None) -> Crops:
        block = self.block(serial // self.size)
        return (block if len(block) else self.block(0)).read(serial, near_edge)


def crop_radius(patch_size: int) -> int:
    """Room to rotate and shift a patch, or to reduce it threefold."""
    return patch_size + 15


def real_pairs(
    view0: DepthView, view1: DepthView, points0: np.ndarray, test: DepthTest, patch_size: int
) -> Iterator[Pair]:
    """Crops round each of `points0` that both views see."""
    radius = crop_radius(patch_size)
    points1, visible = transfer(view0, view1, points0, test)
    for point0, point1 in zip(points0[visible], points1[visible], strict=True):
        jacobian, near_edge = local_geometry(view0, view1, point0)
        if np.isfinite(jacobian).all():
            crops = *crop(view0.image, point0, radius), *crop(view1.image, point1, radius)
            yield Crops(*crops, jacobian), near_edge


def write_pairs(folder: Path, pairs: Iterable[Pair], patch_size: int, skipped: Iterable[str] = ()) -> None:
    """Fill a folder. `skipped` says which inputs could not be used, and is read after the pairs."""
    radius, edges = crop_radius(patch_size), []
    with (folder / "pairs").open("wb") as file:
        for crops, near_edge in pairs:
            fields = (crops.image0, crops.image1), (crops.point0, crops.point1), crops.jacobian
            file.write(np.array(fields, _record(radius)).tobytes())
            edges.append(near_edge)
    contents = {"radius": radius, "near_edge": np.array(edges, bool), "skipped": np.array([*skipped], str)}
    write_arrays(folder / "contents.npz", contents)


def _record(radius: int) -> np.dtype:
    side = 2 * radius + 1
    images = "images", "u1", (2, side, side, 3)
    return np.dtype([images, ("points", "<f8", (2, 2)), ("jacobian", "<f8", (2, 2))])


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
