"""The photos of a camera set as pyramids."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import cv2
import numpy as np

from mvref.io.images.image_set import COLOUR_EDGE, ImageSet
from mvref.io.images.store import Entry, PhotoStore, shared_store
from mvref.io.outputs.cache import digest
from mvref.options import Options
from mvref.patches.pyramid import Pyramid, build_pyramid
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.capture.files import photo_hashes
from mvref.photogrammetry.capture.masks import Masks
from mvref.resolution import reduce_image, reduced_size, rescale_points
from mvref.threads import Threads

_SLIGHT_REDUCTION = 1.3  # up to here, interpolating aliases no more than averaging does, and is far quicker

# Given a level of a photo in RGB, it turns the same level's grey values (H, W) into features, in place.
Describe = Callable[[np.ndarray, np.ndarray], None]


class Photo(NamedTuple):
    pyramid: Pyramid
    clearance: np.ndarray | None  # on level 1: the distance to the nearest masked pixel, up to 255

    def level(self, level: int) -> np.ndarray:
        start, width, height = self.pyramid.levels[level]
        return self.pyramid.pixels[start : start + width * height].reshape(height, width)

    def is_clear(self, pixels: np.ndarray, radius: np.ndarray | float) -> np.ndarray:
        """Whether nothing is masked within `radius` of each pixel (N, 2), both on level 0."""
        if self.clearance is None:
            return np.ones(len(pixels), bool)
        x, y = np.clip(np.rint(np.nan_to_num(pixels) / 2), 0, self.pyramid.levels[1, 1:] - 1).astype(int).T
        return self.clearance[y, x] > np.minimum(radius / 2, 254)


class Photos:
    """Photos by image number. Threads may share it."""

    def __init__(
        self,
        names: Sequence[str],
        images: ImageSet,
        masks: Masks,
        cameras: CameraSet | None,
        max_edge: int,
        options: Options | None = None,
    ) -> None:
        """Without `cameras`, a camera's pixels are those of its photo as it is stored."""
        self.names, self.images, self.masks, self.max_edge = tuple(names), images, masks, max_edge
        self.present = np.array([name in images.sources for name in names], bool)
        stated = [cameras.camera(image).size if cameras else (1, 1) for image in range(len(names))]
        sizes = [images.size(n) if n in images.sources else stated[i] for i, n in enumerate(names)]
        camera_sizes = np.array(stated if cameras else sizes)
        self.sizes = np.array([reduced_size(size, 2 * max_edge) for size in sizes])  # of level 0
        self.zooms = self.sizes / camera_sizes  # (I, 2) pixels of level 0 for each of the camera's
        self.stored_zooms = np.array(sizes) / camera_sizes  # the same for the photo as it is stored
        self._store, self._threads = (
            shared_store.get() or PhotoStore(options),
            Threads(options.workers if options else 1),
        )
        self._describe: Describe | None = None

    def described(self, describe: Describe) -> Self:
        """The same photos, with features in place of grey levels."""
        (features := copy.copy(self))._describe = describe
        return features

    def with_masks(self, masks: Masks) -> Self:
        (masked := copy.copy(self)).masks = masks
        vars(masked).pop("hashes", None)
        return masked

    @cached_property
    def hashes(self) -> dict[str, str]:
        """The hash of each photo that is present, with its mask and its working size."""
        hashes = photo_hashes(self.masks, compress(self.names, self.present), self._threads)
        return {name: digest(value, self.max_edge) for name, value in hashes.items()}

    def __getitem__(self, image: int) -> Photo:
        name, source = self.names[image], self.images.sources[self.names[image]]
        key = (self.images, name) if isinstance(source, np.ndarray) else (source, name in self.images.upright)
        pixels, rest = self._store.get((key, self.max_edge, self._describe), lambda: self._pyramid(image))
        pyramid = Pyramid(pixels, *rest)
        clearance = self._store.get((key, self.max_edge, self.masks), lambda: self._clearance(name, pyramid))[
            0
        ]
        return Photo(pyramid, clearance if clearance.size else None)

    def colours(self, image: int, pixels: np.ndarray) -> np.ndarray:
        """(N, 3) uint8 at pixels (N, 2) of the image's camera."""
        size = np.array((picture := self.images.read(self.names[image], True, COLOUR_EDGE)).shape[1::-1])
        nearest = np.rint(rescale_points(np.nan_to_num(pixels), self.zooms[image] * size / self.sizes[image]))
        return picture[*np.clip(nearest, 0, size - 1).astype(int).T[::-1]]

    def _pyramid(self, image: int) -> Entry:
        grey = self.images.read(name := self.names[image], color=False)
        if 1 < max(grey.shape) / self.sizes[image].max() < _SLIGHT_REDUCTION:
            grey = cv2.resize(grey, self.sizes[image].tolist(), interpolation=cv2.INTER_LINEAR)
        pyramid = build_pyramid(grey, self.max_edge)
        if self._describe is not None:
            colour = reduce_image(self.images.read(name, color=True), 2 * self.max_edge)
            for level in map(Photo(pyramid, None).level, range(len(pyramid.levels))):
                if level.shape == colour.shape[:2]:  # or else it is too small for a patch
                    self._describe(colour, level)
                    colour = cv2.pyrDown(colour)
        return pyramid.pixels, pyramid[1:]

    def _clearance(self, name: str, pyramid: Pyramid) -> Entry:
        if (mask := self.masks.read(name)) is None:
            return np.empty(0), None
        whole = (
            cv2.resize(mask * np.uint8(255), pyramid.levels[1, 1:].tolist(), interpolation=cv2.INTER_AREA)
            == 255
        )
        return np.minimum(cv2.distanceTransform(whole.astype(np.uint8), cv2.DIST_L2, 3), 255).astype(
            np.uint8
        ), None
