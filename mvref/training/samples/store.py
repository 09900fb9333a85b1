"""Files of crops, so that training reads a few kilobytes for each pair and decodes nothing."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from mvref.geometry.depth import DepthTest, DepthView, local_geometry, transfer
from mvref.io.outputs.cache import Cache, Maker, digest, write_arrays
from mvref.training.samples.sample import Crops, crop

REVISION = 2  # of how patches are cut and stored; it is part of their keys
KIND = "patches"

Pair = tuple[Crops, bool]  # and whether it is near an occlusion edge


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
