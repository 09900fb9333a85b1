"""Training from any folder of photographs: warped copies of them, and scenes rendered from them."""

import io
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice, permutations
from pathlib import Path

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest
from mvref.geometry.rendering.scenes import render_scene
from mvref.io.images.image_set import list_images, read_image
from mvref.io.outputs.cache import Cache, Maker, digest, file_digest, write_arrays
from mvref.resolution import reduce_image
from mvref.training.augmentation import Whole
from mvref.training.samples import store
from mvref.training.samples.data import PairDataModule, Samples
from mvref.training.samples.sample import Crops, crop

log = logging.getLogger(__name__)

MAX_EDGE = 1600
MIN_EDGE = 64
HELD_OUT = 20  # one photo in this many is for validation
VALIDATION_SCENES = 4
SCENES_PER_FILE = 8
VIEWS = 4
CROPS = 25  # from each ordered pair of those views


@dataclass(kw_only=True, eq=False)
class PhotoDataModule(PairDataModule):
    rendered_scenes: Whole = 96

    @cached_property
    def _folder(self) -> "PhotoFolder":
        return PhotoFolder(self.root)

    def check(self) -> None:
        _ = self._folder

    def fingerprint(self) -> str:
        return self._folder.digest

    def prepare_data(self) -> None:
        self._folder.decode(self.cache)
        self.cache.fill(store.KIND, self._renders(False) | self._renders(True), self.num_workers, "Rendering")

    def dataset(self, validation: bool) -> Samples:
        key, *renders = self.from_first_process(lambda: [self._folder.key, *self._renders(validation)])
        photos = PhotoStore(self.cache.place("photos", key), validation, 2 * self.patch_size)
        scenes = [store.PairStore(self.cache.place(store.KIND, key)) for key in renders]
        length = (self.validation_pairs if validation else self.pairs_per_epoch) * bool(photos)
        if validation and not length:
            log.warning("There are no validation pairs, so this run has no val/epe and no best.ckpt")
        return self.pairs(validation, length, [*filter(len, scenes)], photos)

    def _renders(self, validation: bool) -> dict[str, Maker]:
        """The makers of the rendered scenes' pairs."""
        key, size = self._folder.key, self.patch_size
        photos = PhotoStore(self.cache.place("photos", key), validation, 2 * size)
        count = VALIDATION_SCENES if validation else self.rendered_scenes * (self.synthetic_share < 1)
        seeds = [(*self.seed_of(validation), scene) for scene in range(min(count, len(photos)))]
        groups = [seeds[start : start + SCENES_PER_FILE] for start in range(0, len(seeds), SCENES_PER_FILE)]
        return {digest(key, size, group): partial(_write_rendered, photos, group, size) for group in groups}


class PhotoFolder:
    """A folder of photos, which is known by their names and content."""

    def __init__(self, root: Path) -> None:
        self.root, self.names = root, list_images(root) if root.is_dir() else []
        if not self.names:
            raise InputError(f"{root}: no photos here; any folder of photographs will do")

    @cached_property
    def digest(self) -> str:
        contents = dict.fromkeys(self.names, "")
        for name in self.names:
            with suppress(OSError):  # it is named when it is decoded
                contents[name] = file_digest(self.root / name)
        return digest(contents)

    @property
    def key(self) -> str:
        """The name of the cache's entry that `decode` fills."""
        return digest(store.REVISION, self.digest)

    def textures(self, rng: np.random.Generator, count: int) -> list[np.ndarray]:
        names = rng.choice(self.names, count)
        return [reduce_image(read_image(self.root / name, color=True), 768) for name in names]

    def decode(self, cache: Cache) -> None:
        photos = PhotoStore(cache.fill("photos", {self.key: self._write}, 1, "Photos")[0], False, 0)
        if skipped := photos.skipped:
            log.warning("\n  ".join([f"Left out {len(skipped)} of {len(self.names)} photos:", *skipped]))
        if not photos:
            raise InputError(f"{self.root}: none of its {len(self.names)} photos can be used")

    def _write(self, folder: Path) -> None:
        skipped, corners = [], [np.empty((0, 3), np.int32)]
        for name in self.names:
            try:
                image = reduce_image(read_image(self.root / name, color=True), MAX_EDGE)
            except InputError as error:
                skipped.append(str(error))
                continue
            if min(image.shape[:2]) < MIN_EDGE or not len(points := find_corners(image)):
                skipped.append(f"{self.root / name}: it is blank, or under {MIN_EDGE} px on a side")
                continue
            key, packed = len(corners) - 1, io.BytesIO()  # NumPy would not say that a disk is full
            np.save(packed, image)
            (folder / f"{key}.npy").write_bytes(packed.getbuffer())
            corners.append(np.insert(points.astype(np.int32), 0, key, axis=1))
        contents = {"corners": np.vstack(corners), "skipped": np.array(skipped, str)}
        write_arrays(folder / "contents.npz", contents)


class PhotoStore:
    """The decoded photos of one split, with their corners."""

    def __init__(self, path: Path, validation: bool, radius: int) -> None:
        self.path, self.radius = path, radius
        with np.load(path / "contents.npz") as contents:
            corners, self.skipped = contents["corners"], contents["skipped"].tolist()
        self._corners = corners[(corners[:, 0] % HELD_OUT == 3) == validation]  # rows of photo, x, y
        self.keys: list[int] = np.unique(self._corners[:, 0]).tolist()

    def __len__(self) -> int:
        return len(self.keys)

    def image(self, key: int) -> np.ndarray:
        return np.load(self.path / f"{key}.npy", mmap_mode="r")

    def draw(self, rng: np.random.Generator) -> Crops:
        """Every corner is as likely as any other, so photos rich in detail come up more often."""
        key, *corner = self._corners[rng.integers(len(self._corners))]
        image = self.image(key)
        # Fine passes look beside a keypoint as well as at it.
        point = np.clip(corner + rng.normal(0, 3, 2), 0, np.subtract(image.shape[1::-1], 1))
        return Crops.of_one_image(*crop(image, point, self.radius))


def find_corners(image: np.ndarray) -> np.ndarray:
    """(N, 2), at most one for each 400 pixels."""
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    corners = cv2.goodFeaturesToTrack(grey, grey.size // 400, 0.003, 6, blockSize=5)
    return np.empty((0, 2)) if corners is None else corners.reshape(-1, 2).astype(float)


def _write_rendered(photos: PhotoStore, seeds: Sequence[tuple[int, ...]], size: int, folder: Path) -> None:
    def pairs() -> Iterator[store.Pair]:
        for rng in map(np.random.default_rng, seeds):
            textures = [np.array(photos.image(key)) for key in rng.permutation(photos.keys)[:9]]
            views = [(view, find_corners(view.image)) for view in render_scene(textures, rng, VIEWS)]
            for (source, corners), (target, _) in permutations(views, 2):
                points = rng.permutation(corners) + rng.normal(0, 1.5, corners.shape)
                yield from islice(store.real_pairs(source, target, points, DepthTest(), size), CROPS)

    store.write_pairs(folder, pairs(), size)
