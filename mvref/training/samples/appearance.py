"""What light and a camera do to a patch. Nothing here moves its content."""

import cv2
import numpy as np

from mvref.geometry.rendering.scenes import compress
from mvref.training.augmentation import Augmentation

LUMA = np.array([0.299, 0.587, 0.114], np.float32)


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
