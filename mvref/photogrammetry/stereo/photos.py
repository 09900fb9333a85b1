"""The photos of a camera set as pyramids."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import compress
from typing import Self

import cv2
import numpy as np

from mvref.io.images.image_set import COLOUR_EDGE, ImageSet
from mvref.io.outputs.cache import digest
from mvref.patches.pyramid import build_pyramid, pyramid_bytes
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.capture.files import photo_hashes
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.stereo.photo_store import CLEARANCE_LEVEL, Photo, PhotoStore, Room
from mvref.resolution import reduce_image, reduced_size, rescale_points
from mvref.threads import Threads

_SLIGHT_REDUCTION = 1.3  # up to here, interpolating aliases no more than averaging does, and is far quicker

# Given a level of a photo in RGB, it turns the same level's grey values (H, W) into features, in place.
Describe = Callable[[np.ndarray, np.ndarray], None]


class Photos:
    """By image number. Threads may share it."""

    def __init__(
        self,
        names: Sequence[str],
        images: ImageSet,
        masks: Masks,
        cameras: CameraSet | None,
        max_edge: int,
        room: Room = Room(),
    ) -> None:
        """Without `cameras`, a camera's pixels are those of its photo as it is stored."""
        self.names, self.images, self.masks, self.max_edge = tuple(names), images, masks, max_edge
        self.present = np.array([name in images.sources for name in names], bool)
        stated = [cameras.lens(image).size if cameras else (1, 1) for image in range(len(names))]
        sizes = [images.size(n) if n in images.sources else stated[i] for i, n in enumerate(names)]
        camera_sizes = np.array(stated if cameras else sizes)
        self.sizes = np.array([reduced_size(size, 2 * max_edge) for size in sizes])  # of level 0
        self.zooms = self.sizes / camera_sizes  # (I, 2) pixels of level 0 for each of the camera's
        self.stored_zooms = np.array(sizes) / camera_sizes  # the same for the photo as it is stored
        self._store = PhotoStore([pyramid_bytes(size, max_edge, 1) for size in sizes], room)
        self._describe: Describe | None = None
        self._threads = Threads(room.threads)

    def described(self, describe: Describe) -> Self:
        """The same photos, with features in place of grey levels."""
        features = copy.copy(self)
        features._describe, features._store = describe, self._store.emptied()
        return features

    @cached_property
    def hashes(self) -> dict[str, str]:
        """Of each photo that is present, with its mask and its working size."""
        hashes = photo_hashes(self.masks, compress(self.names, self.present), self._threads)
        return {name: digest(own, self.max_edge) for name, own in hashes.items()}

    def __getitem__(self, image: int) -> Photo:
        return self._store.get(image, self._decode)

    def is_unmasked(self, image: int, pixels: np.ndarray) -> np.ndarray:
        """For pixels (N, 2) of the image's camera."""
        if (mask := self.masks.read(self.names[image])) is None:
            return np.ones(len(pixels), bool)
        return self._look_up(mask, image, pixels)

    def colours(self, image: int, pixels: np.ndarray) -> np.ndarray:
        """(N, 3) uint8 at pixels (N, 2) of the image's camera."""
        return self._look_up(self.images.read(self.names[image], True, COLOUR_EDGE), image, pixels)

    def _look_up(self, picture: np.ndarray, image: int, pixels: np.ndarray) -> np.ndarray:
        size = np.array(picture.shape[1::-1])
        nearest = np.rint(rescale_points(np.nan_to_num(pixels), self.zooms[image] * size / self.sizes[image]))
        x, y = np.clip(nearest, 0, size - 1).astype(int).T
        return picture[y, x]

    def forget(self) -> None:
        self._store.clear()

    def _decode(self, image: int) -> Photo:
        name = self.names[image]
        grey, mask = self.images.read(name, color=False), self.masks.read(name)
        if 1 < max(grey.shape) / self.sizes[image].max() < _SLIGHT_REDUCTION:
            grey = cv2.resize(grey, self.sizes[image].tolist(), interpolation=cv2.INTER_LINEAR)
        pyramid = build_pyramid(grey, self.max_edge, 1, lambda octave, maps: np.copyto(maps[0], octave))
        photo = Photo(pyramid, None)
        if self._describe is not None:
            colour = reduce_image(self.images.read(name, color=True), 2 * self.max_edge)
            for level in map(photo.level, range(len(pyramid.levels))):
                if level.shape == colour.shape[:2]:  # or else it is too small for a patch
                    self._describe(colour, level)
                    colour = cv2.pyrDown(colour)
        if mask is None:
            return photo
        size = pyramid.levels[CLEARANCE_LEVEL, 1:].tolist()
        whole = cv2.resize(mask * np.uint8(255), size, interpolation=cv2.INTER_AREA) == 255
        distances = cv2.distanceTransform(whole.astype(np.uint8), cv2.DIST_L2, 3)
        return Photo(pyramid, np.minimum(distances, 255).astype(np.uint8))
