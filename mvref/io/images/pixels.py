"""From any array of pixels to 8-bit grey or RGB."""

import cv2
import numpy as np


def to_uint8(pixels: np.ndarray, color: bool) -> np.ndarray:
    """`pixels` is (H, W), or (H, W, C) with grey or RGB first. An alpha channel is dropped."""
    if pixels.ndim == 3:
        pixels = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0]
    if pixels.dtype != np.uint8:
        values = np.nan_to_num(pixels.astype(np.float32), copy=False, nan=0, posinf=0, neginf=0)
        values -= min(float(values.min()), 0.0)
        values *= 255 / _white(float(values.max()), pixels.dtype)
        pixels = np.rint(values, out=values).clip(0, 255).astype(np.uint8)
    pixels = np.ascontiguousarray(pixels)
    if color == (pixels.ndim == 3):
        return pixels
    return cv2.cvtColor(pixels, cv2.COLOR_GRAY2RGB if color else cv2.COLOR_RGB2GRAY)


def _white(brightest: float, dtype: np.dtype) -> float:
    """The value that stands for white. Wide types often hold 8, 10 or 12 bits, or the range 0 to 1."""
    if dtype.kind in "fb" and brightest <= 2:  # resampling overshoots 1 a little
        return 1.0
    if dtype.kind == "f" and brightest < 512:
        return 255.0
    return next((white for white in (255.0, 1023.0, 4095.0, 65535.0) if brightest <= white), brightest)


def turn_upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF orientation, from 1 to 8."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)


def undo_upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    return turn_upright(pixels, {6: 8, 8: 6}.get(orientation, orientation))
