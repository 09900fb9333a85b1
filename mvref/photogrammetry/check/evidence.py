"""Evidence on cameras that is taken from the photos alone.

Matches are joined into tracks. A tile is then cut about one observation of each track, and aligned into the
track's other photos by their pixels. No camera has a say in a match or a tile, so any sets of cameras can be
judged on the same ones.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from mvref.matching.pairs import natural_order
from mvref.patches.gauss_newton import align_level
from mvref.patches.neighbours import local_warps
from mvref.patches.search import COARSE
from mvref.patches.window import Window
from mvref.photogrammetry.adjustment.bundle import Tracks, ranks_within, rows_by_label
from mvref.photogrammetry.check.matches import Pair, reduced_photo
from mvref.photogrammetry.check.seeds import REACH, Seeds
from mvref.photogrammetry.check.tiles import NO_TILES, Tiles, cut_tiles
from mvref.photogrammetry.stereo.photos import Photos
from mvref.resolution import reduced_size, rescale_points
from mvref.threads import Threads

LEAST_OBSERVATIONS = 12  # by which a photo's camera can be judged
_TILES, _TILES_IN_ALL = (30, 120), 3000  # for each photo: the fewest and the most
_CELLS = 10  # across a photo, over which its tiles are spread
_VIEWS = 5  # the most other photos that a tile is aligned into
_LONGEST_EDGE = 2048  # of the level that is aligned
_FINE = Window(side=24, sigma=6.0, stiffness=10.0, iterations=6, tolerance=0.02)
_LEAST_CORRELATION = 0.85
_VARIANCE_SHARE = 0.01  # of the covariance that an alignment reports, that is its squared error
_DEVIATIONS = 0.02, 0.4  # the least that is believed and the most that is kept, in pixels of that level
_DIRECTIONS = np.array([(np.cos(angle), np.sin(angle)) for angle in np.arange(8) * np.pi / 8], np.float32)
_BLUR_EDGE, _BLURRED = 640, 2.5  # sharp photos have 1 to 2, and 4 is the most


@dataclass(frozen=True)
class Evidence:
    """Pixels are those of the photos as they are stored. Each track starts where its tile was cut."""

    names: tuple[str, ...]
    sizes: np.ndarray  # (I, 2)
    tracks: Tracks  # with no points
    shapes: np.ndarray  # (N, 2, 2) from offsets about a track's first observation to those about each
    tiles: Tiles
    pairs: dict[Pair, int]  # the number of matches of each pair that overlaps
    repeated: float  # the share of the keypoints that have a twin in their photo
    blurred: np.ndarray  # (I,)

    def in_order(self, photos: np.ndarray) -> list[int]:
        """The numbers of the photos in the mask (I,), in the natural order of their names."""
        return sorted(np.flatnonzero(photos).tolist(), key=lambda photo: natural_order(self.names[photo]))


class _Candidates(NamedTuple):
    photos: Photos
    tracks: Tracks  # of keypoints, in pixels of level 0
    frames: np.ndarray  # (N, 2, 2) their shapes
    coarseness: np.ndarray  # (I,) pixels of level 0 to one that was matched
    blurred: np.ndarray  # (I,)


def no_evidence(photos: Photos, threads: Threads) -> Evidence:
    """With no tiles yet."""
    sizes = np.rint(photos.sizes / photos.zooms * photos.stored_zooms).astype(int)
    blurred = np.array(threads.map(partial(_is_blurred, photos), range(len(sizes))))
    return Evidence(photos.names, sizes, Tracks.empty(), np.empty((0, 2, 2)), NO_TILES, {}, 0.0, blurred)


def with_tiles(evidence: Evidence, photos: Photos, seeds: Seeds, threads: Threads) -> Evidence:
    """The evidence with more tiles, which lie about the `seeds`."""
    sizes, coarseness = evidence.sizes, seeds.pixel_sizes * photos.zooms.mean(axis=1)
    levels = np.ceil(np.log2(np.maximum(photos.sizes.max(axis=1) / _LONGEST_EDGE, 1))).astype(int)
    count = int(np.clip(_TILES_IN_ALL / photos.present.sum(), *_TILES))
    rendered = max(1, round(count * photos.present.sum() / _TILES_IN_ALL))
    candidates = _Candidates(photos, *seeds.tracks(photos.zooms), coarseness, evidence.blurred)

    def align(job: tuple[int, np.ndarray]) -> tuple[Tracks, np.ndarray, Tiles]:
        tracks, shapes = _align_from(candidates, *job, levels[job[0]])
        tiles = cut_tiles(tracks, shapes, photos, levels, rendered)
        factors = (sizes / photos.sizes)[tracks.image_of]
        pixels, whitening = rescale_points(tracks.pixels, factors), tracks.whitening / factors[:, None]
        shapes = factors[:, :, None] * shapes / factors[:1, None]
        return replace(tracks, pixels=pixels, whitening=whitening), shapes, tiles

    found = threads.map(align, _choose_tiles(candidates.tracks, photos.sizes, count), "Aligning tiles")
    tracks, shapes, tiles = zip((evidence.tracks, evidence.shapes, evidence.tiles), *found, strict=True)
    tiled = Tiles.join(tiles, [len(part) for part in shapes], 0.5 ** levels[:, None] * photos.sizes / sizes)
    pairs = {pair: len(rows) for pair, rows in seeds.matches.items()} | evidence.pairs
    evidence = replace(evidence, tracks=Tracks.join(tracks), shapes=np.concatenate(shapes), tiles=tiled)
    return replace(evidence, pairs=pairs, repeated=evidence.repeated or seeds.repeated)


def _is_blurred(photos: Photos, image: int) -> bool:
    """Whether the steepest edges get much steeper at a quarter of the size, in some direction.

    A sharp edge is a step at any size. Blur makes it a ramp, in the direction of the motion or in all.
    """
    if not photos.present[image]:
        return False
    grey = reduced_photo(photos[image], reduced_size(tuple(photos.sizes[image]), _BLUR_EDGE))[0]
    small = cv2.resize(grey, [-(-edge // 4) for edge in grey.shape[::-1]], interpolation=cv2.INTER_AREA)

    def steepness(picture: np.ndarray, step: int) -> np.ndarray:
        slopes = _DIRECTIONS @ np.array(cv2.spatialGradient(picture))[:, ::step, ::step].reshape(2, -1)
        return np.square(np.square(np.square(slopes))).mean(axis=1) ** (1 / 8)

    return bool((steepness(small, 1) > _BLURRED * steepness(grey, 2)).any())


def cells_of(pixels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(N,) the number of the square that each pixel lies in, of a grid over its photo."""
    places = np.clip(pixels * _CELLS / sizes.max(axis=-1, keepdims=True), 0, _CELLS)
    return places.astype(int) @ [1, _CELLS + 1]


def _choose_tiles(candidates: Tracks, sizes: np.ndarray, count: int) -> list[tuple[int, np.ndarray]]:
    """For each photo, the observations to cut tiles about: spread over it, and on the longest tracks.

    A track gives one tile. The photos with the fewest tracks choose first, and none takes many more
    than its share.
    """
    lengths, free, chosen = candidates.lengths, candidates.lengths > 1, {}
    for image, rows in sorted(rows_by_label(candidates.image_of), key=lambda group: len(group[1])):
        share = int(np.ceil(1.5 * np.sum(1 / lengths[candidates.point_of[rows]])))
        rows = rows[free[candidates.point_of[rows]]]
        rows = rows[np.argsort(-lengths[candidates.point_of[rows]], kind="stable")]
        rows = rows[np.sort(np.unique(np.rint(candidates.pixels[rows]), axis=0, return_index=True)[1])]
        cells = cells_of(candidates.pixels[rows], sizes[image])
        chosen[image] = np.sort(rows[np.argsort(ranks_within(cells), kind="stable")[: min(count, share)]])
        free[candidates.point_of[chosen[image]]] = False
    return [(image, rows) for image, rows in sorted(chosen.items()) if len(rows)]


def _align_from(among: _Candidates, image: int, origins: np.ndarray, level: int) -> tuple[Tracks, np.ndarray]:
    """The tracks and shapes of the tiles about one photo's observations `origins`."""
    (photos, candidates, frames, coarseness, blurred), step = among, 2**level
    tile_of, rows = _other_views(candidates, origins)
    centres = np.rint(candidates.pixels[origins] / step) * step
    warps, quality = np.empty((len(rows), 2, 3)), np.empty((len(rows), 4))
    top = int(np.log2(coarseness[image]).round())
    for other, some in rows_by_label(candidates.image_of[rows]):
        points, found = candidates.pixels[origins[tile_of[some]]], candidates.pixels[rows[some]]
        shapes = local_warps(points / coarseness[image], found / coarseness[other])
        shapes *= coarseness[other] / coarseness[image]
        hinted = frames[rows[some]] @ np.linalg.inv(frames[origins[tile_of[some]]])
        agrees = np.abs(np.linalg.inv(hinted) @ shapes - np.eye(2)).max(axis=(1, 2)) < 0.5
        shapes = np.where(agrees[:, None, None] | np.isnan(hinted), shapes, hinted)
        shapes = np.where(np.isnan(shapes), np.eye(2), shapes)
        found = found + np.einsum("nij,nj->ni", shapes, centres[tile_of[some]] - points)
        fit = np.dstack([shapes, found]).reshape(-1, 6)
        pyramids = photos[image].pyramid, photos[other].pyramid
        finest = level + int(blurred[image] or blurred[other])
        for current in range(max(top, finest + 1), finest - 1, -1):
            window = COARSE if current > finest else _FINE
            fit, quality[some] = align_level(*pyramids, centres[tile_of[some]], fit, current, window)
        warps[some] = fit.reshape(-1, 2, 3)
        near = np.linalg.norm(warps[some, :, 2] - found, axis=1) < REACH * coarseness[other]
        quality[some[~(near & photos[other].is_clear(warps[some, :, 2], _FINE.sigma * step))], 0] = -1

    least, most = np.square(np.multiply(_DEVIATIONS, step))
    most *= np.where(blurred[image] | blurred[candidates.image_of[rows]], 4, 1)
    covariances = _VARIANCE_SHARE * quality[:, [[1, 2], [2, 3]]] + least * np.eye(2)
    good = (quality[:, 0] > _LEAST_CORRELATION) & (np.trace(covariances, axis1=1, axis2=2) < most)
    tile_of, rows, warps, covariances = (column[good] for column in (tile_of, rows, warps, covariances))
    tiles, firsts, tile_of = np.unique(tile_of, return_index=True, return_inverse=True)

    # A tile's first observation goes before the others, and is taken to be as precise as the first of them.
    order = np.argsort(point_of := np.concatenate([np.arange(len(tiles)), tile_of]), kind="stable")
    shapes = np.concatenate([np.tile(np.eye(2), (len(tiles), 1, 1)), warps[:, :, :2]])[order]
    covariances = np.concatenate([covariances[firsts], covariances])[order]
    whitening = np.linalg.inv(shapes @ np.linalg.cholesky(covariances))
    image_of = np.concatenate([np.full(len(tiles), image), candidates.image_of[rows]])[order]
    pixels = np.concatenate([centres[tiles], warps[:, :, 2]])[order]
    return Tracks(np.zeros((len(tiles), 3)), point_of[order], image_of, pixels, whitening), shapes


def _other_views(candidates: Tracks, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Observations at even steps along each origin's track: which origin each belongs to, and its row."""
    tracks = candidates.point_of[origins]
    others = candidates.lengths[tracks] - 1
    counts = np.minimum(others, _VIEWS)
    tile_of = np.repeat(np.arange(len(origins)), counts)
    steps = ((ranks_within(tile_of) + 0.5) * (others / counts)[tile_of]).astype(int)
    rows = candidates.starts[tracks][tile_of] + steps
    return tile_of, rows + (rows >= origins[tile_of])
