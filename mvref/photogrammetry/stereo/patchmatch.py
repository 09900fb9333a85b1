"""PatchMatch stereo (Bleyer et al., BMVC 2011): a plane for each cell of a grid over a pinhole photo.

A plane is the q with 1 / z = q . (x / z, y / z, 1) in the camera's frame. Each cell tries its neighbours'
planes and random changes to its plane, and keeps the one that best warps its patch into other photos.
"""

from typing import NamedTuple

import numpy as np

from mvref.compiled import inner_kernel, step

WORST = 0.6  # the cost of a view that does not show the patch; costs are 1 minus the correlation
_RADIUS, SAMPLES = 2, 24  # a patch is the square around a cell, in steps of 2 pixels, less its centre
ROWS = 7
_X, _Y, _WEIGHT, _VALUE, _U, _V, _WARPED = range(ROWS)  # what is kept of each sample
_GREY_RANGE = 14.0  # samples that differ from the patch's centre by more probably show another surface
_NOISE = 0.3  # a variance of grey levels, which a patch must exceed to match anything
_MARGIN = 0.02  # the share by which a plane must lower the cost, so that flat patches keep theirs
_SHARES = (0.5, 0.3, 0.2)  # of the best views in a plane's cost; the others may not see it
_REACHES = (1, 5)  # cells, from which planes are taken
_ALIKE = 0.003  # a plane that differs by less, as a share of the depth, is not worth trying

f32 = np.float32
Plane = tuple[float, float, float]


class Level(NamedTuple):
    """A photo and its neighbours at one resolution. Arrays are float32."""

    grey: np.ndarray  # (H, W)
    pinhole: np.ndarray  # (4,) fx, fy, cx, cy
    others: np.ndarray  # (V, H', W'), padded to one size
    sizes: np.ndarray  # (V, 2) their widths and heights
    projections: np.ndarray  # (V, 3, 4) from this camera's frame to their pixels


@step
def _cut_patch(level: Level, column: int, row: int, patch: np.ndarray) -> None:
    """Each sample's x / z and y / z, its weight, and its weighted and normalised grey level."""
    grey, pinhole = level.grey, level.pinhole
    total = mean = variance = 0.0
    for i in range(SAMPLES):
        down, across = divmod(i + (2 * i >= SAMPLES), 2 * _RADIUS + 1)
        x = min(max(column + (across - _RADIUS) * 2, 0), grey.shape[1] - 1)
        y = min(max(row + (down - _RADIUS) * 2, 0), grey.shape[0] - 1)
        weight = (1 + ((grey[y, x] - grey[row, column]) / _GREY_RANGE) ** 2) ** -2
        patch[_X, i], patch[_Y, i] = (x - pinhole[2]) / pinhole[0], (y - pinhole[3]) / pinhole[1]
        patch[_WEIGHT, i], patch[_VALUE, i] = weight, grey[y, x]
        total, mean = total + weight, mean + weight * grey[y, x]
    for i in range(SAMPLES):
        patch[_WEIGHT, i] /= total
        patch[_VALUE, i] -= mean / total
        variance += patch[_WEIGHT, i] * patch[_VALUE, i] ** 2
    for i in range(SAMPLES):
        patch[_VALUE, i] *= patch[_WEIGHT, i] / np.sqrt(variance + _NOISE)


@step
def _homography_row(level: Level, view: int, row: int, q: Plane) -> tuple[f32, f32, f32]:
    p = level.projections[view, row]
    return f32(p[0] + p[3] * q[0]), f32(p[1] + p[3] * q[1]), f32(p[2] + p[3] * q[2])


@step
def _view_cost(level: Level, view: int, patch: np.ndarray, plane: Plane) -> float:
    """The plane's cost in one view. Of the three loops, the first and the last are vectorised."""
    others = level.others
    u0, u1, u2 = _homography_row(level, view, 0, plane)
    v0, v1, v2 = _homography_row(level, view, 1, plane)
    z0, z1, z2 = _homography_row(level, view, 2, plane)
    right, bottom, inside = level.sizes[view, 0] - f32(1), level.sizes[view, 1] - f32(1), 0
    for i in range(SAMPLES):
        x, y = patch[_X, i], patch[_Y, i]
        depth = z0 * x + z1 * y + z2
        u, v = (u0 * x + u1 * y + u2) / depth, (v0 * x + v1 * y + v2) / depth
        patch[_U, i], patch[_V, i] = u, v
        inside += (depth > 0) & (u >= 0) & (u < right) & (v >= 0) & (v < bottom)
    if inside < SAMPLES:
        return WORST
    for i in range(SAMPLES):
        column, row, one = np.uint32(patch[_U, i]), np.uint32(patch[_V, i]), np.uint32(1)
        s, t, image = patch[_U, i] - f32(column), patch[_V, i] - f32(row), np.uint32(view)
        above, below = others[image, row, column], others[image, row + one, column]
        above += s * (others[image, row, column + one] - above)
        below += s * (others[image, row + one, column + one] - below)
        patch[_WARPED, i] = above + t * (below - above)
    mean = square = product = f32(0)
    for i in range(SAMPLES):
        value = patch[_WARPED, i] - patch[_WARPED, 0]  # small numbers keep the variance exact
        mean, square = mean + patch[_WEIGHT, i] * value, square + patch[_WEIGHT, i] * value * value
        product += patch[_VALUE, i] * value
    return min(1 - product / np.sqrt(abs(square - mean * mean) + _NOISE), WORST)


@step
def _cost(level: Level, patch: np.ndarray, plane: Plane) -> tuple[float, int, float]:
    """The plane's cost, its best view, and the cost in that."""
    first, second, third, best = WORST, WORST, WORST, 0
    for view in range(len(level.others)):
        cost = _view_cost(level, view, patch, plane)
        best = view if cost < first else best
        first, second, third = min(first, cost), min(second, max(first, cost)), min(third, max(second, cost))
    return _SHARES[0] * first + _SHARES[1] * second + _SHARES[2] * third, best, first


@inner_kernel
def sweep(
    level: Level,
    planes: np.ndarray,
    costs: np.ndarray,
    wanted: np.ndarray,
    changes: np.ndarray,
    limits: tuple[float, float],
    backward: bool,
    patch: np.ndarray,
) -> None:
    """One pass over the `wanted` cells, which improves `planes` (h, w, 3) and fills `costs` (h, w).

    `changes` (h, w, n, 3) are tried on each plane: of its two slopes and of its inverse depth, all as shares
    of that. `limits` bound the inverse depth. `patch` (ROWS, SAMPLES) is float32 scratch.
    """
    (height, width), sign, pinhole = costs.shape, -1 if backward else 1, level.pinhole
    for index in range(height * width):
        row, column = divmod(height * width - 1 - index if backward else index, width)
        if not wanted[row, column]:
            continue
        pixel_x = int((column + 0.5) * level.grey.shape[1] / width)
        pixel_y = int((row + 0.5) * level.grey.shape[0] / height)
        _cut_patch(level, pixel_x, pixel_y, patch)
        x, y = (pixel_x - pinhole[2]) / pinhole[0], (pixel_y - pinhole[3]) / pinhole[1]
        plane = planes[row, column]
        best, view, of_view = _cost(level, patch, (plane[0], plane[1], plane[2]))
        for trial in range(2 * len(_REACHES) + changes.shape[2]):
            now, is_change = plane[0] * x + plane[1] * y + plane[2], trial >= 2 * len(_REACHES)
            if is_change:
                change = changes[row, column, trial - 2 * len(_REACHES)]
                a, b, inverse = plane[0] + now * change[0], plane[1] + now * change[1], now * (1 + change[2])
            else:
                reach = sign * _REACHES[trial // 2]
                near_row, near_column = row - reach * (trial % 2), column - reach * (1 - trial % 2)
                if not (0 <= near_row < height and 0 <= near_column < width):
                    continue
                near = planes[near_row, near_column]
                a, b, inverse = near[0], near[1], near[0] * x + near[1] * y + near[2]
                if abs(inverse - now) + 0.01 * (abs(a - plane[0]) + abs(b - plane[1])) < _ALIKE * now:
                    continue
            tried = (a, b, inverse - a * x - b * y)
            if not limits[0] < inverse < limits[1]:
                continue
            if is_change and _view_cost(level, view, patch, tried) > of_view:  # as most are: spare the rest
                continue
            found = _cost(level, patch, tried)
            if found[0] < best - _MARGIN * best:
                (best, view, of_view), (plane[0], plane[1], plane[2]) = found, tried
        costs[row, column] = best
