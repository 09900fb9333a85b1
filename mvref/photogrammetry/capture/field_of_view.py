"""What a few photos of one camera show of its field of view: 360 degrees, or a fisheye's black rim."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

_BLACK = 24  # grey level
_ROUND = 0.015  # of a rim's radius: how far four in five of its points may lie from a circle
_CENTRAL, _LEAST_RADIUS = 0.1, 0.4  # of the shorter edge
_RIM_MARGIN = 0.02  # of the radius; the picture fades before it ends


def is_panorama(greys: Sequence[np.ndarray]) -> bool:
    """Whether small photos of one size are equirectangular: 2 by 1, with side edges that meet."""
    height, width = greys[0].shape
    if abs(width - 2 * height) > 1 or width < 32:
        return False
    columns = np.concatenate(greys).T.astype(np.float32)
    seam = np.abs(columns[0] - columns[-1]).mean()
    neighbours = np.abs(columns[[0, -1]] - columns[[1, -2]]).mean()
    apart = np.abs(columns[[0, -1]] - columns[[width // 16, -width // 16]]).mean()
    is_plain = columns[[0, -1]].std(axis=1).max() < 2  # as bars and frames are, which meet too
    return bool(seam < 2 * neighbours + 0.5 and 2 * seam + 1 < apart and not is_plain)


def find_rim(greys: Sequence[np.ndarray]) -> np.ndarray:
    """(H, W): True outside the central circle beyond which small photos are all black, if there is one."""
    lit = ndimage.binary_fill_holes(np.quantile(greys, 0.9, axis=0) > _BLACK)
    y, x = np.nonzero(lit & ~ndimage.binary_erosion(lit, border_value=1))
    if len(x) < min(lit.shape) / 2:
        return np.zeros_like(lit)
    near = np.ones(len(x), bool)
    for _ in range(3):  # later fits leave out flare and dark things at the rim
        cx, cy, rest = np.linalg.lstsq(np.column_stack([2 * x, 2 * y, x**0])[near], (x * x + y * y)[near])[0]
        radius = np.sqrt(rest + cx * cx + cy * cy)
        errors = np.abs(np.hypot(x - cx, y - cy) - radius)
        near = errors <= np.quantile(errors, 0.8)
    rows, columns = np.indices(lit.shape)
    distances = np.hypot(columns - cx, rows - cy) / radius
    is_central = np.hypot(cx - columns.mean(), cy - rows.mean()) < _CENTRAL * min(lit.shape)
    is_rim = is_central and radius > _LEAST_RADIUS * min(lit.shape) and errors[near].max() < _ROUND * radius
    return (distances > 1 - _RIM_MARGIN) & (is_rim and lit[distances > 1.05].sum() < 0.02 * lit.size)
