"""Training from any folder of photographs: warped copies of them, and scenes rendered from them."""

import io
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice, permutations
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest
from mvref.geometry.rendering.scenes import render_scene
from mvref.io.images.image_set import list_images, read_image
from mvref.io.outputs.cache import Maker, digest, file_digest, write_arrays
from mvref.resolution import reduce_image
from mvref.training.augmentation import check_range
from mvref.training.samples import store
from mvref.training.samples.data import VALIDATION_SEED, PairDataModule
from mvref.training.samples.dataset import Split
from mvref.training.samples.sample import Crops, crop

log = logging.getLogger(__name__)

MAX_EDGE = 1600
MIN_EDGE = 64
HELD_OUT = 20  # one photo in this many is for validation
VALIDATION_SCENES = 4
SCENES_PER_FILE = 8
VIEWS = 4
PAIRS_PER_SCENE = 300


class PhotoDataModule(PairDataModule):
    def __init__(self, root: str, rendered_scenes: int = 96, **shared: Any) -> None:
        super().__init__(root=root, **shared)
        check_range("data.rendered_scenes", rendered_scenes, 0, whole=True)
        self.rendered_scenes = rendered_scenes * (self.synthetic_share < 1)

    def check(self) -> None:
        if not self.root.is_dir() or not self._names:
            raise InputError(f"{self.root}: no photos here. Set data_root to any folder of photographs")

    def fingerprint(self) -> str:
        return photos_digest(self.root, self._names)

    def prepare_data(self) -> None:
        self.check()
        self.cache.fill("photos", {self._key: partial(write_photos, self.root, self._names)}, 1, "Photos")
        photos = self._photos(self._key, False)
        if skipped := photos.skipped:
            log.warning(
                "Left out %d of %d photos:\n  %s", len(skipped), len(self._names), "\n  ".join(skipped)
            )
        if not photos.keys:
            raise InputError(f"{self.root}: none of its {len(self._names)} photos can be used")
        self.cache.fill(store.KIND, self._renders(False) | self._renders(True), self.num_workers, "Rendering")

    def splits(self) -> tuple[Split, Split]:
        training, validation = (
            self._split(False, self.pairs_per_epoch),
            self._split(True, self.validation_pairs),
        )
        if not validation.length:
            log.warning("There are no validation pairs, so this run has no val/epe and no best.ckpt")
        return training, validation

    def _split(self, validation: bool, length: int) -> Split:
        key, *renders = self.from_first_process(lambda: [self._key, *self._renders(validation)])
        photos, scenes = self._photos(key, validation), [self.cache.place(store.KIND, key) for key in renders]
        return Split([*filter(len, map(store.PairStore, scenes))], length if photos.keys else 0, photos)

    @cached_property
    def _names(self) -> list[str]:
        return list_images(self.root)

    @cached_property
    def _key(self) -> str:
        return digest(store.REVISION, self.fingerprint())

    def _photos(self, key: str, validation: bool) -> "PhotoStore":
        return PhotoStore(self.cache.place("photos", key), validation, self.patch_size)

    def _renders(self, validation: bool) -> dict[str, Maker]:
        """The makers of the rendered scenes' pairs."""
        photos = self._photos(self._key, validation)
        count, seed = (
            (VALIDATION_SCENES, VALIDATION_SEED) if validation else (self.rendered_scenes, (self.seed, 0))
        )
        seeds = [(*seed, scene) for scene in range(min(count, len(photos.keys)))]
        groups = [seeds[start : start + SCENES_PER_FILE] for start in range(0, len(seeds), SCENES_PER_FILE)]
        return {
            digest(self._key, self.patch_size, group): partial(write_rendered, photos, group, self.patch_size)
            for group in groups
        }


class PhotoStore:
    """The decoded photos of one split, with their corners."""

    def __init__(self, path: Path, validation: bool, patch_size: int) -> None:
        self.path, self.radius = path, 2 * patch_size
        with np.load(path / "contents.npz") as contents:
            corners, self.skipped = contents["corners"], contents["skipped"].tolist()
        self._corners = corners[(corners[:, 0] % HELD_OUT == 3) == validation]  # rows of photo, x, y
        self.keys: list[int] = np.unique(self._corners[:, 0]).tolist()

    def image(self, key: int) -> np.ndarray:
        return np.load(self.path / f"{key}.npy", mmap_mode="r")

    def draw(self, rng: np.random.Generator) -> Crops:
        """Every corner is as likely as any other, so photos rich in detail come up more often."""
        key, *corner = self._corners[rng.integers(len(self._corners))]
        image = self.image(key)
        # Fine passes look beside a keypoint as well as at it.
        point = np.clip(corner + rng.normal(0, 3, 2), 0, np.subtract(image.shape[1::-1], 1))
        return Crops.of_one_image(*crop(image, point, self.radius))


def photos_digest(root: Path, names: Sequence[str]) -> str:
    """A key for the photos' names and content. One that cannot be read is named when it is decoded."""
    contents = dict.fromkeys(names, "")
    for name in names:
        with suppress(OSError):
            contents[name] = file_digest(root / name)
    return digest(contents)


def find_corners(image: np.ndarray) -> np.ndarray:
    """(N, 2), at most one for each 400 pixels."""
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    corners = cv2.goodFeaturesToTrack(grey, grey.size // 400, 0.003, 6, blockSize=5)
    return np.empty((0, 2)) if corners is None else corners.reshape(-1, 2).astype(float)


def write_photos(root: Path, names: Sequence[str], folder: Path) -> None:
    skipped, corners = [], [np.empty((0, 3), np.int32)]
    for name in names:
        try:
            image = reduce_image(read_image(root / name, color=True), MAX_EDGE)
        except InputError as error:
            skipped.append(str(error))
            continue
        if min(image.shape[:2]) < MIN_EDGE or not len(points := find_corners(image)):
            skipped.append(f"{root / name}: it is blank, or under {MIN_EDGE} px on a side")
            continue
        key, packed = len(corners) - 1, io.BytesIO()  # NumPy would not say that a disk is full
        np.save(packed, image)
        (folder / f"{key}.npy").write_bytes(packed.getbuffer())
        corners.append(np.insert(points.astype(np.int32), 0, key, axis=1))
    write_arrays(folder / "contents.npz", {"corners": np.vstack(corners), "skipped": np.array(skipped, str)})


def write_rendered(
    photos: PhotoStore, seeds: Sequence[tuple[int, ...]], patch_size: int, folder: Path
) -> None:
    pairs = (
        pair for seed in seeds for pair in _rendered_pairs(photos, np.random.default_rng(seed), patch_size)
    )
    store.write_pairs(folder, pairs, patch_size)


def _rendered_pairs(
    photos: PhotoStore, rng: np.random.Generator, patch_size: int
) -> Iterator[tuple[Crops, bool]]:
    textures = [np.array(photos.image(key)) for key in rng.permutation(photos.keys)[:9]]
    views = render_scene(textures, rng, VIEWS)
    corners = [find_corners(view.image) for view in views]
    for source, target in permutations(range(VIEWS), 2):
        points = rng.permutation(corners[source])
        points += rng.normal(0, 1.5, points.shape)
        pairs = store.real_pairs(views[source], views[target], points, DepthTest(), patch_size)
        yield from islice(pairs, PAIRS_PER_SCENE // (VIEWS * (VIEWS - 1)))
