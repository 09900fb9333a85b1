"""From any array of pixels to 8-bit grey or RGB."""

import cv2
import numpy as np

_WHITES = (1, 255, 1023, 4095, 16383, 65535)  # the range 0 to 1, and 8 to 16 bits
_OVERSHOOT = 0.1  # of the range: how far resampling takes floats past black and white
_PERCENTILES = (0.5, 99.5)
_SAMPLE_EDGE = 512  # pixels


def to_uint8(pixels: np.ndarray, color: bool) -> np.ndarray:
    """`pixels` is (H, W), or (H, W, C) with grey or RGB first. An alpha channel is dropped."""
    if pixels.ndim == 3:
        pixels = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0]
    if pixels.dtype != np.uint8:
        black, white = _levels(pixels)
        values = pixels.astype(np.result_type(pixels.dtype, np.float32))
        with np.errstate(over="ignore", invalid="ignore"):
            values -= black
            values /= white - black
            values *= 255
        np.nan_to_num(values, copy=False)
        pixels = np.rint(values, out=values).clip(0, 255, out=values).astype(np.uint8)
    pixels = np.ascontiguousarray(pixels)
    if color == (pixels.ndim == 3):
        return pixels
    return cv2.cvtColor(pixels, cv2.COLOR_GRAY2RGB if color else cv2.COLOR_RGB2GRAY)


def _levels(pixels: np.ndarray) -> tuple[float, float]:
    """The values that stand for black and white. Neither the type nor a few stray pixels decide them.

    A picture that fills at least half of a usual range keeps its exposure. Any other is stretched.
    """
    rows, columns = (max(1, edge // _SAMPLE_EDGE) for edge in pixels.shape[:2])
    sample = pixels[::rows, ::columns].astype(np.float64).ravel()
    sample = sample[np.isfinite(sample)]
    if not len(sample):
        return 0.0, 1.0
    # Backgrounds, saturation and marks for missing data repeat an extreme value, and may cover any share.
    inner = sample[(sample > sample.min()) & (sample < sample.max())]
    low, high = np.percentile(inner, _PERCENTILES).tolist() if len(inner) else (0.0, 0.0)
    if low == high:
        low, high = float(sample.min()), float(sample.max())
    span, slack = high - low, _OVERSHOOT if pixels.dtype.kind == "f" else 0.0
    for white in _WHITES:
        if -slack * white <= low and high <= (1 + slack) * white and (span >= white / 2 or not span):
            return 0.0, float(white)
    near = sample[(sample >= low - span / 2) & (sample <= high + span / 2)]
    return (float(near.min()), float(near.max())) if span else (0.0, high)


def opaque(pixels: np.ndarray) -> np.ndarray | None:
    """(H, W) bool: where the alpha channel is over half. None if there is none, or it is uniform."""
    if pixels.ndim != 3 or pixels.shape[2] in (1, 3):
        return None
    alpha = pixels[..., 1 if pixels.shape[2] == 2 else 3]
    visible = alpha > alpha.max() / 2
    return visible if visible.any() and not visible.all() else None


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
