"""Finding each patch's depth by trying those between the depths of the points around it."""

from dataclasses import replace

import numpy as np

from mvref.patches.pyramid import LEVELS
from mvref.photogrammetry.adjustment.bundle import CameraSet, ranks_within, rows_by_label
from mvref.photogrammetry.stereo import photometric
from mvref.photogrammetry.stereo.photometric import SIDE, Scratch, Warps
from mvref.photogrammetry.stereo.photos import Photos
from mvref.photogrammetry.stereo.surfaces import Patches, determinants, neighbouring_depths

_NEIGHBOURS = 8  # points
_NEAR_VIEWS = 3
_BEST_PARALLAX = 0.2  # samples of shift for each unit of depth: views about 12 degrees apart
_MOST_CANDIDATES = 32
_LEAST_SCORE = 0.2  # the sum of the cubed correlations in the near views


def sweep(
    patches: Patches, covisible: np.ndarray, points: np.ndarray, cameras: CameraSet, photos: Photos
) -> tuple[Patches, np.ndarray]:
    """The patches that fit at some depth, set at that depth; and their slopes (N, 2).

    Each is tried facing its camera, and parallel to the plane through the world `points` around it.
    """
    inverse_depths, offsets = neighbouring_depths(patches, points, cameras, photos, _NEIGHBOURS)
    if not inverse_depths.size:
        return patches.select(np.empty(0, int)), np.empty((0, 2))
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
    source = photos[patches.image].pyramid, patches.own_warps(min(patches.level + 1, LEVELS - 1))
    photometric.sweep_depths(*source, each, x, y, slopes[0], *inputs, scores[0, :0])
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
