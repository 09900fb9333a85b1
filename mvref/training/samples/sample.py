"""From two crops round one scene point to a training sample: a random warp, and then light and a camera."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
import torch
from numpy.typing import ArrayLike

from mvref.geometry.rendering.scenes import compress
from mvref.models.patches import patch_axes, sample_patches
from mvref.resolution import rescale_points
from mvref.training.augmentation import Augmentation

MARGIN = 4  # px round a patch, for blur and interpolation

Sample = dict[str, np.ndarray]
LUMA = np.array([0.299, 0.587, 0.114], np.float32)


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


def make_sample(crops: Crops, rng: np.random.Generator, size: int, settings: Augmentation) -> Sample:
    """One entry of a `mvref.models.base.Batch`."""
    zoom = 2 if rng.random() < settings.enlarged else 1
    common = np.eye(2)
    if rng.random() < settings.spin:
        common = rotation(rng.uniform(0, 2 * math.pi)) * [1, 1 if rng.random() < 0.5 else -1]
    if crops.synthetic:
        common = common / settings.shrink ** rng.random()
    strength = 1.0 if crops.synthetic else settings.real_warp
    strength = strength if settings.shape_error is None else settings.shape_error
    homography = random_homography(rng, settings, strength)
    # The fine pass starts from the coarse one's answer, so its offsets are the smaller.
    distance = settings.offset * rng.random() ** settings.offset_power
    offset = distance * rotation(rng.uniform(0, 2 * math.pi))[0] / zoom
    night = int(rng.integers(2)) if rng.random() < settings.night else None
    grey = rng.random() < settings.grey

    radius = math.ceil(size // 2 / zoom) + MARGIN
    if settings.shape_error is None:
        # Keeping the source's fraction of a pixel spares it an interpolation.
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
    labels = {"offset": offset.astype(np.float32), "jacobian": jacobian.astype(np.float32)}
    return {"source": source, "target": target, **labels, "synthetic": np.array(crops.synthetic)}


def random_homography(rng: np.random.Generator, ranges: Augmentation, strength: float) -> np.ndarray:
    """A homography that fixes the origin, so that its upper 2 x 2 block is its Jacobian there."""
    angle, zoom, tilt, *perspective = strength * rng.uniform(-1, 1, 5) * rng.random(5)
    axis = rotation(rng.uniform(0, math.pi))
    stretch = axis @ np.diag([ranges.tilt ** (tilt / 2), ranges.tilt ** (-tilt / 2)]) @ axis.T
    homography = affine(ranges.scale**zoom * rotation(math.radians(ranges.rotation) * angle) @ stretch)
    homography[2, :2] = np.multiply(perspective, ranges.perspective)
    return homography


def rotation(angle: float) -> np.ndarray:
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def affine(linear: ArrayLike = ((1, 0), (0, 1)), shift: ArrayLike = (0, 0)) -> np.ndarray:
    matrix = np.eye(3)
    matrix[:2, :2], matrix[:2, 2] = linear, shift
    return matrix


def warp(image: np.ndarray, point: np.ndarray, matrix: np.ndarray, to: np.ndarray, size: int) -> np.ndarray:
    """A square picture of `image`, under a homography about `point`, which lands at `to`."""
    (a, b), (c, d) = matrix[:2, :2]
    scale = math.sqrt(abs(a * d - b * c))
    if scale < 0.7:  # beyond this, interpolation alone would alias
        image = cv2.GaussianBlur(image, (0, 0), 0.35 * math.sqrt(1 / scale**2 - 1))
    matrix = affine(shift=to) @ matrix @ affine(shift=-point)
    return cv2.warpPerspective(image, matrix, (size, size), borderMode=cv2.BORDER_REFLECT_101)


def _as_taken(
    crops: Crops, common: np.ndarray, homography: np.ndarray, places: Sequence[np.ndarray], side: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Both pictures, with the point at `places`, and their Jacobian.

    A real target keeps its scale and tilt. Its roll is undone, since photos from above have any.
    """
    (a, b), (c, d) = crops.jacobian
    warp1 = homography @ affine(common @ rotation(math.atan2(b - c, a + d)))
    source = warp(crops.image0, crops.point0, affine(common), places[0], side)
    target = warp(crops.image1, crops.point1, warp1, places[1], side)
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


def photograph(
    patch: np.ndarray, rng: np.random.Generator, settings: Augmentation, night: bool, grey: bool
) -> np.ndarray:
    """A square RGB patch from 0 to 255, in uint8 as if it had been taken again."""
    image = patch * np.float32(1 / 255)
    if settings.relight:
        image = relight(image, rng, settings.relight * rng.random())
    if rng.random() < settings.shadows:
        image = cast_shadows(image, rng)
    if night:
        image = darken(image, rng)
    if settings.blur and rng.random() < 0.5:
        across, down = 0.1 + settings.blur * rng.random() ** 2 * rng.uniform(0.6, 1, 2)
        image = cv2.GaussianBlur(image, (0, 0), sigmaX=across, sigmaY=down)
    if settings.noise:
        grain = rng.standard_normal((*image.shape[:2], 3 if rng.random() < 0.5 else 1), np.float32)
        image = image + grain * (settings.noise * (0.08 + 0.92 * rng.random() ** 3))
    if grey:
        image = np.repeat((image @ LUMA)[..., None], 3, axis=2)
    patch = np.clip(image * 255 + 0.5, 0, 255).astype(np.uint8)
    if rng.random() < settings.jpeg:
        patch = compress(patch, int(rng.integers(settings.jpeg_quality, 101)))
    return patch


def relight(image: np.ndarray, rng: np.random.Generator, strength: float) -> np.ndarray:
    exposure, gamma, haze = (strength * rng.normal([-0.15, 0, 0], [0.45, 0.35, 0.06])).tolist()
    tint = (0.12 * strength) * rng.standard_normal(3, np.float32)
    shading = (0.2 * strength) * _smooth_field(rng, len(image), 3)
    return image ** (2.718**gamma) * np.exp(exposure + tint + shading) + abs(haze)


def cast_shadows(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    field = _smooth_field(rng, len(image), int(rng.integers(2, 6)))
    shade = np.clip(0.5 + (field - rng.normal(0, 0.4)) * rng.uniform(1.5, 12), 0, 1)
    depth = rng.uniform(0.25, 0.75) * np.array([1, 0.96, 0.88], np.float32)  # skylight leaves shade blue
    return image * (1 - shade * depth)


def darken(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pools of coloured lamplight, weak colours, and a sensor at its limit."""
    grey = (image @ rng.dirichlet([2, 2, 2]).astype(np.float32))[..., None]
    image = grey + rng.uniform(0, 0.8) * (image - grey)
    lamps = np.exp(0.6 * _smooth_field(rng, len(image), int(rng.integers(2, 6))))
    colour = np.exp(rng.normal(0, 0.25) * np.array([1, 0.2, -1], np.float32))
    image = np.maximum(image, 0) ** rng.uniform(0.9, 1.8) * lamps * colour * rng.uniform(0.15, 0.7)
    image = image + rng.uniform(0, 0.06)
    return image + rng.uniform(0.003, 0.015) * rng.standard_normal(image.shape, np.float32)


def _smooth_field(rng: np.random.Generator, size: int, knots: int) -> np.ndarray:
    """(size, size, 1), of about unit variance."""
    coarse = rng.standard_normal((knots, knots), np.float32)
    return cv2.resize(coarse, (size, size), interpolation=cv2.INTER_CUBIC)[..., None]
