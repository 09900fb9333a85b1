"""The patches of one photo: where they are cut, what shape they have, and where other photos show them.

`sweep` finds each patch's depth, by trying those between the depths of the points around it.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import cv2
import numpy as np
from scipy.spatial import KDTree

from mvref.patches.pyramid import LEVELS
from mvref.photogrammetry.adjustment.bundle import CameraSet, ranks_within, rows_by_label
from mvref.photogrammetry.stereo import photometric
from mvref.photogrammetry.stereo.photometric import SIDE, Scratch, Warps
from mvref.photogrammetry.stereo.photos import Photo, Photos
from mvref.resolution import rescale_points

PLANE_SIZE = 3  # of a surface's coefficients, the first are its depth and two slopes; the others its relief
_LEAST_GRADIENT = 0.35  # grey levels for each sample, in a corner's weaker direction
_CORNER_SPACING = 7  # samples
_CORNER_EDGE = 2000  # in a larger photo, corners are looked for one level up
_STRIP_PIXELS = 100_000
_CELLS = 64  # over which corners are spread evenly
_MOST_STRETCH = 2.5  # of a sample's angle in x against y. Towards the poles of a sphere, patches are bent.
_RELIEF_SIZE = 15
_RELIEF_DEPTH = 2.0  # its standard deviation, in the widths of samples
_RELIEF_LENGTH = 3.0  # samples, over which depths go together

Array = Any  # of NumPy or of torch
_NEIGHBOURS = 8  # points
_NEAR_VIEWS = 3
_BEST_PARALLAX = 0.2  # samples of shift for each unit of depth: views about 12 degrees apart
_MOST_CANDIDATES = 32
_LEAST_SCORE = 0.2  # the sum of the cubed correlations in the near views


def find_corners(photo: Photo, level: int, count: int) -> np.ndarray:
    """Centres (N, 2) for patches on `level`, in pixels of level 0: the strongest of each region first."""
    coarse = level + int(photo.pyramid.levels[0, 1:].max() > _CORNER_EDGE and level + 1 < LEVELS)
    spacing = _CORNER_SPACING >> (coarse - level) | 1
    image = photo.level(coarse)
    y, x = np.divmod(_peaks(image, spacing), image.shape[1])
    cell = np.sqrt(image.size / _CELLS)
    cells = (y / cell).astype(int) * int(image.shape[1] / cell + 1) + (x / cell).astype(int)

    # An even side puts the samples on the pixels if the centre is between them.
    centres = np.column_stack([x, y]) * 2.0**coarse + 2**level / 2
    radius = 2**level * (SIDE / 2 + 1)
    inside = (centres > radius) & (centres < photo.pyramid.levels[0, 1:] - 1 - radius)
    usable = np.flatnonzero(inside[:, 0] & inside[:, 1] & photo.is_clear(centres, radius))
    ranks = np.minimum(ranks_within(cells[usable]), 0xFFFF).astype(np.uint16)
    return centres[usable[np.argsort(ranks, kind="stable")[:count]]]


def _peaks(image: np.ndarray, spacing: int) -> np.ndarray:
    """The flat indices of the corners, from the strongest. Strips stay in a core's cache."""
    rows, keys = max(_STRIP_PIXELS // image.shape[1], 32), []
    for top in range(0, len(image), rows):
        first = max(top - spacing - 3, 0)
        strength = _corner_strength(image[first : top + rows + spacing + 3], max(spacing, 5))
        peaks = strength >= cv2.dilate(strength, np.ones((spacing, spacing), np.uint8))
        strip = slice(top - first, top - first + rows)
        places = np.flatnonzero(peaks[strip] & (strength[strip] > _LEAST_GRADIENT**2))
        # Positive floats sort as their bits do, and plain numbers sort far quicker than their order is found.
        bits = strength[strip].ravel()[places].view(np.int32).astype(np.int64)
        keys.append((-bits << 32) + places + top * image.shape[1])
    return np.sort(np.concatenate(keys)) & 0xFFFFFFFF


def _corner_strength(image: np.ndarray, side: int) -> np.ndarray:
    """The structure tensor's smaller eigenvalue over squares of `side`, in squared grey levels a pixel."""
    across, down = (cv2.Sobel(image, cv2.CV_32F, dx, 1 - dx, scale=1 / (8 * 256)) for dx in (1, 0))
    xx, xy, yy = (cv2.blur(a * b, (side, side)) for a, b in ((across, across), (across, down), (down, down)))
    return (xx + yy) / 2 - cv2.magnitude((xx - yy) / 2, xy)


@cache
def surface_basis() -> np.ndarray:
    """(AREA, B) depths for each coefficient of a surface.

    The relief is the leading modes of a smooth random surface, each with a standard normal coefficient.
    """
    y, x = np.mgrid[:SIDE, :SIDE].reshape(2, -1) - (SIDE - 1) / 2
    plane = np.column_stack([np.ones_like(x), x, y])
    covariance = np.exp(-(np.hypot(x - x[:, None], y - y[:, None]) ** 2) / (2 * _RELIEF_LENGTH**2))
    beyond_plane = np.eye(len(x)) - plane @ np.linalg.pinv(plane)
    variances, modes = np.linalg.eigh(beyond_plane @ covariance @ beyond_plane)
    relief = modes[:, -_RELIEF_SIZE:] * np.sqrt(variances[-_RELIEF_SIZE:]) * _RELIEF_DEPTH
    return np.hstack([plane, relief]).astype(np.float32)


@dataclass(frozen=True)
class Patches:
    """N patches of one image, with the rays of their samples."""

    image: int
    level: int
    centres: np.ndarray  # (N, 2) on level 0
    rays: np.ndarray  # (N, 3, 3) through the centres, in the camera's frame; and their steps in x and y
    origins: np.ndarray  # (N, 3, 3) the same for where the rays start, which a rolling shutter moves
    inverse_depths: np.ndarray  # (N,) that the surfaces are measured from

    @classmethod
    def at(cls, centres: np.ndarray, image: int, level: int, cameras: CameraSet, photos: Photos) -> Self:
        offsets = 2**level / 2 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
        pixels = rescale_points((centres[:, None] + offsets).reshape(-1, 2), 1 / photos.zooms[image])
        images = np.full(len(pixels), image)

        def with_steps(values: np.ndarray) -> np.ndarray:
            middle, ahead, behind = np.split(values.reshape(-1, 5, 3).swapaxes(1, 2), [1, 3], axis=2)
            return np.concatenate([middle, ahead - behind], axis=2)

        rays, origins = (with_steps(of(images, pixels)) for of in (cameras.local_rays, cameras.local_origins))
        stretch = np.divide(*np.linalg.norm(rays[:, :, 1:], axis=1).T)
        patches = cls(image, level, centres, rays, origins, np.ones(len(centres)))
        return patches.select(np.abs(np.log(stretch)) < np.log(_MOST_STRETCH))

    def __len__(self) -> int:
        return len(self.centres)

    def select(self, rows: np.ndarray) -> Self:
        arrays = self.centres, self.rays, self.origins, self.inverse_depths
        return type(self)(self.image, self.level, *(array[rows] for array in arrays))

    @property
    def sample_angles(self) -> np.ndarray:
        """(N,) the width of a sample at a depth of 1, which is also the unit of a surface's depths."""
        return np.sqrt(np.square(self.rays[:, :, 1:]).sum(axis=(1, 2)) / 2)

    def inverse_depths_at(self, depths: np.ndarray) -> np.ndarray:
        return self.inverse_depths * np.maximum(1 - self.sample_angles * depths, 1e-3)

    def points_at(self, depths: np.ndarray) -> np.ndarray:
        """(N, 3) the centres, in the camera's frame."""
        return self.origins[:, :, 0] + self.rays[:, :, 0] / self.inverse_depths_at(depths)[:, None]

    def own_warps(self, level: int) -> Warps:
        count = len(self)
        by_sample = np.tile(2.0**self.level * np.eye(2, 3), (count, 1, 1))
        flat = np.zeros((count, 3)), np.zeros(count)
        return Warps(np.arange(count), np.full(count, level), self.centres, by_sample, *flat)

    def warps(self, others: np.ndarray, cameras: CameraSet, photos: Photos) -> tuple[Warps, np.ndarray]:
        """The observations in the `others`, by image and then by patch; and the image of each."""
        # Points are multiplied by their inverse depths, in which a plane is linear.
        inverse_depths, source = self.inverse_depths[:, None], cameras[self.image]
        scaled = self.rays + inverse_depths[:, :, None] * self.origins
        rotations = cameras.rotations[others] @ source.rotation.T
        offsets = cameras.cam_from_world[others] @ np.append(source.centre, 1)
        local = scaled[:, :, 0] @ rotations.swapaxes(1, 2) + inverse_depths * offsets[:, None]  # (V, N, 3)
        points = (local / inverse_depths).reshape(-1, 3)
        pixels, projection, *_ = cameras.project_with_jacobians(np.repeat(others, len(self)), points)
        each = zip(others, pixels.reshape(len(others), -1, 2), strict=True)
        rows = np.flatnonzero([cameras.camera(other).shows(some, margin=2) for other, some in each])
        (view, patch), local = np.divmod(rows, len(self)), local.reshape(-1, 3)[rows]

        # The steps of the scaled points in the other cameras' frames, by x, y and depth.
        images, by_depth = others[view], -self.sample_angles[patch, None]
        steps = rotations[view] @ np.dstack([scaled[:, :, 1:], inverse_depths * self.origins[:, :, 0]])[patch]
        steps[:, :, 2] = by_depth * (steps[:, :, 2] + inverse_depths[patch] * offsets[view])
        # Other camera models are taken for a pinhole that looks at the point.
        is_perspective = np.array([cameras.camera(other).is_perspective for other in others])
        axes = np.where(is_perspective[view, None], (0, 0, 1), local)
        perspective = np.einsum("ni,nij->nj", axes, steps) / np.einsum("ni,ni->n", axes, local)[:, None]
        # The projection is that of the points themselves, whose steps lose those of the inverse depth.
        steps[:, :, 2] -= by_depth * local
        zooms = photos.zooms[images]
        by_sample = (zooms / inverse_depths[patch])[:, :, None] * (projection[rows] @ steps)
        levels, periods = reading_levels(by_sample[:, :, :2]), cameras.periods[images] * zooms[:, 0]
        centres = rescale_points(pixels[rows], zooms)
        return Warps(patch, levels, centres, by_sample, perspective, periods), images


def reading_levels(affine: np.ndarray) -> np.ndarray:
    """The level on which one sample is about one pixel, for maps (M, 2, 2) from samples to level 0."""
    areas = np.maximum(np.abs(determinants(affine)), 1e-9)
    return np.clip(np.floor(0.5 * np.log2(areas) + 0.5), 0, LEVELS - 1).astype(np.int64)


def determinants(matrices: Array) -> Array:
    return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]


def plane_maps(warps: Any, surfaces: Array) -> tuple[Array, Array]:
    """Each observation's centre (..., 2) and affine map (..., 2, 2), for `Warps` or the twin's `Views`."""
    planes = surfaces[warps.patch] if isinstance(warps, Warps) else surfaces[:, None]
    depth, slopes, by_sample = planes[..., :1], planes[..., 1:PLANE_SIZE], warps.by_sample
    scale = 1 / (1 + warps.perspective[..., 2:] * depth).clip(min=0.01)
    offset = by_sample[..., 2] * depth * scale
    affine = by_sample[..., :2] + by_sample[..., 2:] * slopes[..., None, :]
    perspective = warps.perspective[..., :2] + warps.perspective[..., 2:] * slopes
    return warps.centre + offset, (affine - offset[..., None] * perspective[..., None, :]) * scale[..., None]


def sweep(
    patches: Patches, covisible: np.ndarray, points: np.ndarray, cameras: CameraSet, photos: Photos
) -> tuple[Patches, np.ndarray]:
    """The patches that fit at some depth, set at that depth; and their slopes (N, 2).

    Each is tried facing its camera, and parallel to the plane through the world `points` around it.
    """
    camera, local = cameras[patches.image].camera, cameras[patches.image].to_camera(points)
    pixels = rescale_points(camera.project(local), photos.zooms[patches.image])
    shown = np.isfinite(pixels).all(axis=1)
    if not shown.any() or not len(patches):
        return patches.select(np.empty(0, int)), np.empty((0, 2))
    nearest = KDTree(pixels[shown]).query(patches.centres, np.arange(min(_NEIGHBOURS, shown.sum())) + 1)[1]
    inverse_depths = 1 / camera.depths(local[shown])[nearest]
    offsets = (pixels[shown][nearest] - patches.centres[:, None]) / 2**patches.level  # in samples
    patches = replace(patches, inverse_depths=np.median(inverse_depths, axis=1))
    depths = (1 - inverse_depths / patches.inverse_depths[:, None]) / patches.sample_angles[:, None]
    plane = _plane_through(offsets, depths)
    warps, images = patches.warps(covisible, cameras, photos)
    rows = nearest_views(warps)
    candidates = _candidates(np.column_stack([depths, plane[:, 0]]), warps, rows)

    # Every second sample, from the next level.
    y, x = 2 * (np.mgrid[: SIDE // 2, : SIDE // 2].reshape(2, -1) - (SIDE / 2 - 1) / 2).astype(np.float32)
    warps = warps._replace(level=np.minimum(warps.level + 1, LEVELS - 1))
    templates, scratch = np.zeros((len(patches), len(x)), np.float32), Scratch.new()
    slopes, scores = np.array([np.zeros_like(plane[:, 1:]), plane[:, 1:]]), np.zeros((2, *candidates.shape))
    each, inputs = np.arange(len(patches)), (candidates, scratch, templates)
    photo, flat = photos[patches.image].pyramid, patches.own_warps(min(patches.level + 1, LEVELS - 1))
    photometric.sweep_depths(photo, flat, each, x, y, slopes[0], *inputs, scores[0, :0])
    for other, some in rows_by_label(images[rows]):
        for slope, score in zip(slopes, scores, strict=True):
            photometric.sweep_depths(photos[other].pyramid, warps, rows[some], x, y, slope, *inputs, score)

    which = scores.max(axis=2).argmax(axis=0)
    best = scores[which, each].argmax(axis=1)
    found = scores[which, each, best] > _LEAST_SCORE
    patches = replace(patches, inverse_depths=patches.inverse_depths_at(candidates[each, best]))
    return patches.select(found), slopes[which, each][found]


def nearest_views(warps: Warps) -> np.ndarray:
    """For each patch, the rows that suit finding its depth: some parallax, but little change of shape."""
    scales = np.sqrt(np.maximum(determinants(warps.by_sample[:, :, :2]), 1e-9))
    parallax = np.hypot(*warps.by_sample[:, :, 2].T) / scales
    unsuited = np.abs(np.log(parallax / _BEST_PARALLAX + 1e-9)) + 2 * np.maximum(-np.log(scales), 0)
    order = np.argsort(unsuited, kind="stable")
    return np.sort(order[ranks_within(warps.patch[order]) < _NEAR_VIEWS])


def _plane_through(offsets: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Robust planes (N, 3) through depths (N, K) at offsets (N, K, 2), all in samples."""
    design = np.concatenate([np.ones((*depths.shape, 1)), offsets], axis=2)
    tolerance, misfit = 1 + 0.1 * np.linalg.norm(offsets, axis=2), depths / 10
    for _ in range(4):
        weighted = (design / (tolerance**2 + misfit**2)[:, :, None]).transpose(0, 2, 1)
        planes = np.linalg.solve(weighted @ design + np.diag([1e-9, 0.3, 0.3]), weighted @ depths[:, :, None])
        misfit = depths - (design @ planes)[:, :, 0]
    planes[:, 1:] = np.clip(planes[:, 1:], -3, 3)
    return planes[:, :, 0]


def _candidates(depths: np.ndarray, warps: Warps, rows: np.ndarray) -> np.ndarray:
    """(N, C) depths that span each row of `depths`, about a sample of parallax apart; then NaN."""
    by_sample, parallax = warps.by_sample[rows], np.full(len(depths), 0.02)
    scales = np.sqrt(np.abs(determinants(by_sample[:, :, :2])) + 1e-9)
    np.maximum.at(parallax, warps.patch[rows], np.hypot(*by_sample[:, :, 2].T) / scales)
    low, high = depths.min(axis=1) - 3 / parallax, depths.max(axis=1) + 3 / parallax
    spacing = np.maximum(1.2 / parallax, np.minimum((high - low) / _MOST_CANDIDATES, 2.5 / parallax))
    # A span too long to cover is cut on both sides of 0, the neighbours' median.
    low *= np.minimum(_MOST_CANDIDATES * spacing / (high - low), 1)
    candidates = low[:, None] + spacing[:, None] * np.arange(_MOST_CANDIDATES)
    return np.where(candidates <= high[:, None], candidates, np.nan)
