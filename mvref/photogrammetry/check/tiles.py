"""Rendering tiles of a photo from its neighbours, and the PSNR of that.

A tile is taken for a small plane. The cameras say where its centre lies in each photo, and the rendering is
the mean of what the neighbours show there. So every error of the cameras blurs or shifts it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from mvref.photogrammetry.adjustment.bundle import Tracks
from mvref.photogrammetry.stereo.photos import Photos

SIDE = 16
_CROP = 40  # pixels that are kept about each observation, so that rendering reads no photo
_ZOOMS = 0.7, 1.4  # beyond which a neighbour is too blurred or too aliased to render from
_BATCH = 512  # crops; OpenCV remaps no picture with more than 32,767 rows


@dataclass(frozen=True)
class Tiles:
    """Crops about some observations of the evidence. A tile's are together, and its source comes first."""

    rows: np.ndarray  # (M,) of the observations
    crops: np.ndarray  # (M, _CROP, _CROP) uint8
    centres: np.ndarray  # (M, 2) where in its crop each observation lies
    zooms: np.ndarray  # (I, 2) pixels of the crops for each of the photo's

    @classmethod
    def join(cls, parts: Sequence["Tiles"], observations: Sequence[int], zooms: np.ndarray) -> Self:
        """`observations` counts those of each part's tracks."""
        rows = [part.rows + first for part, first in zip(parts, np.cumsum([0, *observations]), strict=False)]
        crops, centres = [part.crops for part in parts], [part.centres for part in parts]
        return cls(np.concatenate(rows), np.concatenate(crops), np.concatenate(centres), zooms)


NO_TILES = Tiles(np.empty(0, int), np.empty((0, _CROP, _CROP), np.uint8), np.empty((0, 2)), np.empty((0, 2)))


def cut_tiles(tracks: Tracks, shapes: np.ndarray, photos: Photos, levels: np.ndarray, every: int) -> Tiles:
    """For one in `every` of the tracks, which are in pixels of level 0, on each image's level in `levels`."""
    steps = 2.0 ** levels[tracks.image_of]
    zooms = np.sqrt(np.abs(np.linalg.det(shapes))) * steps[tracks.starts[tracks.point_of]] / steps
    usable = (zooms > _ZOOMS[0]) & (zooms < _ZOOMS[1]) & (tracks.point_of % every == 0)
    rows = np.flatnonzero(usable & (np.bincount(tracks.point_of, usable) > 1)[tracks.point_of])
    pixels, crops = tracks.pixels[rows] / steps[rows, None], np.empty((len(rows), _CROP, _CROP), np.uint8)
    corners = np.rint(pixels).astype(int) - _CROP // 2
    for image in np.unique(tracks.image_of[rows]).tolist():
        some, level = tracks.image_of[rows] == image, photos[image].level(levels[image])
        places = corners[some, :, None] + np.arange(_CROP)
        x, y = np.clip(places, 0, np.array(level.shape)[::-1, None] - 1).swapaxes(0, 1)
        crops[some] = np.minimum(level[y[:, :, None], x[:, None]] / np.float32(256) + 0.5, 255)
    return Tiles(rows, crops, pixels - corners, np.empty((0, 2)))


def source_offsets(tracks: Tracks, shapes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(N, 2) from each observation to where the cameras say that photo shows its tile's centre.

    `residuals` (N, 2) lead from the observations to the projections of their points.
    """
    return residuals - np.einsum("nij,nj->ni", shapes, residuals[tracks.starts[tracks.point_of]])


def tile_psnrs(tiles: Tiles, tracks: Tracks, shapes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(P,) in dB, and NaN for a track with no tile. A tile that cannot be rendered scores as a flat one."""
    psnrs, rows = np.full(len(tracks), np.nan), tiles.rows
    if not len(rows):
        return psnrs
    numbers, firsts, tile_of = np.unique(tracks.point_of[rows], return_index=True, return_inverse=True)
    zooms = tiles.zooms[tracks.image_of[rows]]
    warps = zooms[:, :, None] * shapes[rows] / zooms[firsts[tile_of], None]
    offsets = zooms * source_offsets(tracks, shapes, residuals)[rows]
    usable = np.isfinite(offsets).all(axis=1)
    usable[firsts] = False

    # Brightness and contrast are matched where the pixels align, so they too are the same for all cameras.
    aligned = _sample(tiles.crops, tiles.centres, warps)
    means, deviations = aligned.mean(axis=1, keepdims=True), aligned.std(axis=1, keepdims=True) + 1e-3
    placed = _sample(tiles.crops, tiles.centres + np.where(usable[:, None], offsets, 0), warps)
    sums = np.add.reduceat((placed - means) / deviations * usable[:, None], firsts)
    rendered = deviations[firsts] * sums / np.maximum(np.bincount(tile_of, usable), 1)[:, None]
    squares = np.square(rendered - (aligned - means)[firsts]).mean(axis=1)
    # A twelfth is what rounding to whole grey levels adds.
    psnrs[numbers] = 10 * np.log10(255**2 / (np.minimum(squares, deviations[firsts, 0] ** 2) + 1 / 12))
    return psnrs


def _sample(crops: np.ndarray, centres: np.ndarray, warps: np.ndarray) -> np.ndarray:
    """(M, SIDE^2) from each crop, about its centre (M, 2) and through its warp (M, 2, 2)."""
    grid = np.stack(np.meshgrid(*[np.arange(SIDE, dtype=np.float32) - SIDE // 2] * 2), axis=2).reshape(-1, 2)
    values = np.empty((len(crops), SIDE**2), np.float32)
    for start in range(0, len(crops), _BATCH):
        batch = slice(start, start + _BATCH)
        places = grid @ warps[batch].swapaxes(1, 2).astype(np.float32)
        places += centres[batch, None].astype(np.float32)
        np.clip(places, 1, _CROP - 3, out=places)
        places[:, :, 1] += _CROP * np.arange(len(places), dtype=np.float32)[:, None]
        stacked = crops[batch].reshape(-1, _CROP).astype(np.float32)
        values[batch] = cv2.remap(stacked, places, None, cv2.INTER_CUBIC)
    return values
