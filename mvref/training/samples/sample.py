"""From two crops round one scene point to a training sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
import torch

from mvref.models.patches import patch_axes, sample_patches
from mvref.resolution import rescale_points
from mvref.training.augmentation import Augmentation
from mvref.training.samples import warps
from mvref.training.samples.appearance import photograph

MARGIN = 4  # px round a patch, for blur and interpolation


@dataclass(frozen=True)
class Crops:
    image0: np.ndarray  # uint8 RGB
    point0: np.ndarray  # (x, y) of the scene point in `image0`
    image1: np.ndarray
    point1: np.ndarray
    jacobian: np.ndarray  # (2, 2), from image 0 to image 1

    @classmethod
    def of_one_image(cls, image: np.ndarray, point: np.ndarray) -> "Crops":
        return cls(image, point, image, point, np.eye(2))

    @property
    def synthetic(self) -> bool:
        return self.image0 is self.image1


def make_sample(
    crops: Crops, rng: np.random.Generator, size: int, settings: Augmentation
) -> dict[str, np.ndarray]:
    """One entry of a `mvref.models.base.Batch`."""
    zoom = 2 if rng.random() < settings.enlarged else 1
    common = warps.random_spin(rng) if rng.random() < settings.spin else np.eye(2)
    if crops.synthetic:
        common = common / settings.shrink ** rng.random()
    strength = 1.0 if crops.synthetic else settings.real_warp
    strength = strength if settings.shape_error is None else settings.shape_error
    homography = warps.random_homography(rng, settings, strength)
    # The fine pass starts from the coarse one's answer, so its offsets are the smaller.
    offset = warps.random_offset(rng, settings) / zoom
    night = int(rng.integers(2)) if rng.random() < settings.night else None
    grey = rng.random() < settings.grey

    radius = math.ceil(size // 2 / zoom) + MARGIN
    if settings.shape_error is None:
        # Keeping the source's own fraction of a pixel spares it an interpolation.
        centres = radius + crops.point0 - np.round(crops.point0), radius + rng.uniform(-0.5, 0.5, 2)
        places = centres[0], centres[1] + offset / zoom
        pictures, jacobian = _as_taken(crops, common, homography, places, 2 * radius + 1)
    else:
        centres, jacobian = (np.full(2, radius), np.full(2, radius)), homography[:2, :2]
        pictures = _through_shape(crops, common, jacobian, offset / zoom, 2 * radius + 1)
    source, target = (
        _cut(photograph(pictures[side], rng, settings, night == side, grey), centres[side], size, zoom)
        for side in (0, 1)
    )
    return {
        "source": source,
        "target": target,
        "offset": offset.astype(np.float32),
        "jacobian": jacobian.astype(np.float32),
        "synthetic": np.array(crops.synthetic),
    }


def _as_taken(
    crops: Crops, common: np.ndarray, homography: np.ndarray, places: Sequence[np.ndarray], side: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Both pictures, with the point at `places`, and their Jacobian.

    A real target keeps its scale and tilt. Its roll is undone, since photos from above have any.
    """
    (a, b), (c, d) = crops.jacobian
    warp1 = homography @ warps.affine(common @ warps.rotation(math.atan2(b - c, a + d)))
    source = warps.warp(crops.image0, crops.point0, warps.affine(common), places[0], side)
    target = warps.warp(crops.image1, crops.point1, warp1, places[1], side)
    return [source, target], warp1[:2, :2] @ crops.jacobian @ np.linalg.inv(common)


def _through_shape(
    crops: Crops, common: np.ndarray, error: np.ndarray, offset: np.ndarray, side: int
) -> list[np.ndarray]:
    """Both pictures as `mvref.cut_patches` cuts them, if the guessed shape leaves the Jacobian `error`."""
    from_patch = np.linalg.inv(common)
    axes = patch_axes((crops.jacobian @ from_patch @ np.linalg.inv(error) @ common)[None]) @ from_patch
    images = (torch.tensor(image).permute(2, 0, 1).float() for image in (crops.image0, crops.image1))
    centres = np.array([[crops.point0], [crops.point1 - axes[1, 0] @ offset]])
    views = zip(images, centres, axes, strict=True)
    return [sample_patches(*view, side)[0].permute(1, 2, 0).numpy() for view in views]


def _cut(picture: np.ndarray, centre: np.ndarray, size: int, zoom: int) -> np.ndarray:
    """(3, size, size) from 0 to 1, enlarged and sampled as the patchflow aligner does it."""
    image = picture * np.float32(1 / 255)
    if zoom > 1:
        image = cv2.resize(image, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC)
    corner = rescale_points(centre, np.array(zoom)) - (size - 1) / 2
    (x, y), (s, t) = corner.astype(int), (corner % 1).tolist()
    window = image[y : y + size + 1, x : x + size + 1]
    rows = (1 - t) * window[:-1] + t * window[1:]
    return np.ascontiguousarray(((1 - s) * rows[:, :-1] + s * rows[:, 1:]).clip(0, 1).transpose(2, 0, 1))


def crop(image: np.ndarray, point: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """The square of whole pixels round `point`, mirrored at the image's border, and the point within it."""
    corner = np.round(point).astype(int) - radius
    size = np.array(image.shape[1::-1])
    low, high = np.maximum(corner, 0), np.minimum(corner + 2 * radius + 1, size)
    (left, top), (right, bottom) = (low - corner).tolist(), (corner + 2 * radius + 1 - high).tolist()
    window = image[low[1] : high[1], low[0] : high[0]]
    return cv2.copyMakeBorder(window, top, bottom, left, right, cv2.BORDER_REFLECT_101), point - corner
