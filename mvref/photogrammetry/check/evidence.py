"""Evidence on cameras that is taken from the photos alone.

Photos that look alike are matched, and the matches joined into tracks. A tile is then cut about one
observation of each track, and aligned into the track's other photos by their pixels. No camera has a say in
which pairs, matches or tiles there are, so any sets of cameras can be judged on the same ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mvref.matching.pairs import natural_order
from mvref.patches.gauss_newton import align_level
from mvref.patches.neighbours import local_warps
from mvref.patches.search import COARSE
from mvref.patches.window import Window
from mvref.photogrammetry.adjustment.bundle import Tracks, ranks_within, rows_by_label
from mvref.photogrammetry.check.matches import QUICK, THOROUGH, Matching, Pair, PhotoMatches, reduced_photo
from mvref.photogrammetry.check.tiles import Tiles, cut_tiles
from mvref.photogrammetry.sfm.diagnosis import is_panorama
from mvref.photogrammetry.stereo.photos import Photos
from mvref.resolution import rescale_points

LEAST_OBSERVATIONS = 12  # by which a photo's camera can be judged
_ALIKE, _ALIKE_FOR_LOOSE = 4, 10  # photos that each is matched with
_FIRM = 20  # matches of a pair
_BRIDGES = 30  # photos of a part, at most, that are tried with other parts
_LEAST_TIE = 30  # matches
_LEAST_PART = 3, 0.15  # photos, and their share
_COVERED = 0.85  # of the photos; if fewer can be judged, more keypoints are looked for
_TWIN = 0.96  # similarity of two descriptors of one photo, from which neither can be told from the other
MOSTLY_REPEATED = 0.5  # of the matched keypoints
_TILES, _TILES_IN_ALL = (30, 120), 3000  # for each photo: the fewest and the most
_CELLS = 10  # across a photo, over which its tiles are spread
_VIEWS = 5  # the most other photos that a tile is aligned into
_LONGEST_EDGE = 2048  # of the level that is aligned
_FINE = Window(side=24, sigma=6.0, stiffness=10.0, iterations=6, tolerance=0.02)
_LEAST_CORRELATION = 0.85
_REACH = 3.0  # pixels of the photos that were matched; an alignment that ends further away has slipped
_VARIANCE_SHARE = 0.01  # of the covariance that an alignment reports, that is its squared error
_DEVIATIONS = 0.02, 0.4  # the least that is believed and the most that is kept, in pixels of that level


@dataclass(frozen=True)
class Evidence:
    """Pixels are those of the photos as they are stored. Each track starts where its tile was cut."""

    names: tuple[str, ...]
    sizes: np.ndarray  # (I, 2)
    tracks: Tracks  # with no points
    shapes: np.ndarray  # (N, 2, 2) from offsets about a track's first observation to those about each
    tiles: Tiles
    pairs: dict[Pair, int]  # the number of matches of each pair that overlaps
    repeated: float  # the share of the keypoints that have a twin in their own photo


class _Aligned(NamedTuple):
    tracks: Tracks  # in pixels of level 0
    shapes: np.ndarray
    tiles: Tiles


def gather_evidence(photos: Photos, matching: Matching) -> Evidence:
    sizes = np.rint(photos.sizes / photos.zooms * photos.stored_zooms).astype(int)
    for effort in (QUICK, THOROUGH):
        matches = matching.at(effort)
        found, repeated = _without_twins(matches, _overlapping_pairs(matches))
        aligned = _aligned_tracks(matches, found)
        counts = aligned.tracks.observations_by_image(len(sizes))[photos.present]
        is_enough = np.mean(counts >= 2 * LEAST_OBSERVATIONS) >= _COVERED
        if is_enough or repeated > MOSTLY_REPEATED:
            break
    tracks, factors = aligned.tracks, (sizes / photos.sizes)[aligned.tracks.image_of]
    pixels, whitening = rescale_points(tracks.pixels, factors), tracks.whitening / factors[:, None]
    shapes = factors[:, :, None] * aligned.shapes / factors[tracks.starts[tracks.point_of], None]
    tiles = replace(aligned.tiles, zooms=aligned.tiles.zooms * (photos.sizes / sizes))
    tracks = replace(tracks, pixels=pixels, whitening=whitening)
    pairs = {pair: len(rows) for pair, rows in found.items()}
    return Evidence(photos.names, sizes, tracks, shapes, tiles, pairs, repeated)


def _overlapping_pairs(matches: PhotoMatches) -> dict[Pair, np.ndarray]:
    """Each photo is tried with the next by name and with its look-alikes, and loose ones with more."""
    present, names = matches.present, matches.photos.names
    order = sorted(present.tolist(), key=lambda image: natural_order(names[image]))
    views = matches.views([*pairwise(order), *matches.alike_pairs(present, _ALIKE)])

    def counts() -> dict[Pair, int]:
        return {pair: int(view.is_inlier.sum()) for pair, view in views.items()}

    firm = np.array([pair for pair, count in counts().items() if count >= _FIRM], int)
    loose = np.bincount(firm.ravel(), minlength=len(names)) < 2
    views |= matches.views(matches.alike_pairs(present[loose[present]], _ALIKE_FOR_LOOSE))
    parts = tied_parts(counts(), matches.photos.present)
    for part in parts if len(parts) > 1 else ():
        others = np.setdiff1d(present, part)
        views |= matches.views(matches.alike_pairs(part[:: len(part) // _BRIDGES + 1], 2, others))
    pairs = {pair: view.inliers for pair, view in views.items() if view.is_inlier.any()}
    # No fundamental matrix fits two 360-degree photos. Aligning their tiles weeds out the wrong matches.
    around = {i for i in present.tolist() if _is_all_round(matches.photos, i)}
    return pairs | {p: v.matches for p, v in views.items() if around >= set(p) and len(v.matches) >= _FIRM}


def tied_parts(pairs: Mapping[Pair, int], among: np.ndarray) -> list[np.ndarray]:
    """The large groups of the photos `among` (I,), between which there are only a few matches."""
    ties = np.array([(*pair, count) for pair, count in pairs.items() if among[list(pair)].all()], int)
    labels, (firsts, seconds, counts) = np.arange(len(among)), ties.reshape(-1, 3).T
    while True:
        ends = np.sort([labels[firsts], labels[seconds]], axis=0)
        between = sparse.csr_array((counts, tuple(ends)), (labels.max() + 1,) * 2)  # sums those of a pair
        count, merged = connected_components(between >= _LEAST_TIE, directed=False)
        if count > labels.max():
            least = max(_LEAST_PART[0], _LEAST_PART[1] * among.sum())
            return [rows for _, rows in rows_by_label(labels) if len(rows) >= least]
        labels = merged[labels]


def _is_all_round(photos: Photos, image: int) -> bool:
    width, height = photos.sizes[image]
    return abs(width - 2 * height) <= 1 and is_panorama(reduced_photo(photos[image], (512, 256))[0])


def _without_twins(
    matches: PhotoMatches, pairs: dict[Pair, np.ndarray]
) -> tuple[dict[Pair, np.ndarray], float]:
    """On a repeating pattern, matches agree with each other just as well when all are off by a period."""
    used = [np.zeros(len(keypoints.pixels), bool) for keypoints in matches.keypoints]
    for pair, rows in pairs.items():
        used[pair[0]][rows[:, 0]] = used[pair[1]][rows[:, 1]] = True

    def twinned(image: int) -> np.ndarray:
        descriptors, pixels = matches.descriptors(image), matches.keypoints[image].pixels
        rows, has_twin = np.flatnonzero(used[image]), np.zeros(len(pixels), bool)
        own, other = np.nonzero(descriptors[rows] @ descriptors.T > _TWIN)
        apart = np.abs(pixels[rows[own]] - pixels[other]).max(axis=1) > _REACH * matches.pixel_sizes[image]
        has_twin[rows[own[apart]]] = True
        return has_twin

    twins = matches.threads.map(twinned, range(len(used)))
    kept = {}
    for (i, j), rows in pairs.items():
        unique = ~(twins[i][rows[:, 0]] | twins[j][rows[:, 1]])
        if unique.mean() > 0.5:
            kept[i, j] = rows[unique]
    return kept, float(np.concatenate(twins).sum() / max(np.concatenate(used).sum(), 1))


def _aligned_tracks(matches: PhotoMatches, pairs: dict[Pair, np.ndarray]) -> _Aligned:
    photos, (track_of, rows) = matches.photos, matches.joined(pairs)
    image_of, zooms = matches.image_of[rows], photos.zooms[matches.image_of[rows]]
    pixels, frames = (np.concatenate(column)[rows] for column in zip(*matches.keypoints, strict=True))
    pixels, frames = rescale_points(pixels, zooms), zooms[:, :, None] * frames
    candidates = Tracks.of(
        np.zeros((track_of.max(initial=-1) + 1, 3)), track_of, image_of, pixels, np.ones(len(rows))
    )
    levels = np.ceil(np.log2(np.maximum(photos.sizes.max(axis=1) / _LONGEST_EDGE, 1))).astype(int)
    count = int(np.clip(_TILES_IN_ALL / len(matches.present), *_TILES))
    rendered = max(1, round(count * len(matches.present) / _TILES_IN_ALL))

    def align(job: tuple[int, np.ndarray]) -> _Aligned:
        tracks, shapes = _align_from(job[0], job[1], candidates, frames, levels[job[0]], matches)
        return _Aligned(tracks, shapes, cut_tiles(tracks, shapes, photos, levels, rendered))

    parts = matches.threads.map(align, _choose_tiles(candidates, photos.sizes, count), "Aligning tiles")
    return _Aligned(
        Tracks.join([part.tracks for part in parts]),
        np.concatenate([np.empty((0, 2, 2)), *(part.shapes for part in parts)]),
        Tiles.join([part.tiles for part in parts], [len(part.shapes) for part in parts], levels),
    )


def _choose_tiles(candidates: Tracks, sizes: np.ndarray, count: int) -> list[tuple[int, np.ndarray]]:
    """For each photo, the observations to cut tiles about: spread over it, and on the longest tracks.

    A track gives one tile. The photos with the fewest tracks choose first, and none takes many more
    than its share.
    """
    lengths, free, chosen = candidates.lengths, np.ones(len(candidates), bool), {}
    for image, rows in sorted(rows_by_label(candidates.image_of), key=lambda group: len(group[1])):
        share = int(np.ceil(1.5 * np.sum(1 / lengths[candidates.point_of[rows]])))
        rows = rows[free[candidates.point_of[rows]]]
        rows = rows[np.argsort(-lengths[candidates.point_of[rows]], kind="stable")]
        rows = rows[np.sort(np.unique(np.rint(candidates.pixels[rows]), axis=0, return_index=True)[1])]
        cells = (candidates.pixels[rows] * _CELLS / sizes[image].max()).astype(int) @ [1, _CELLS + 1]
        chosen[image] = np.sort(rows[np.argsort(ranks_within(cells), kind="stable")[: min(count, share)]])
        free[candidates.point_of[chosen[image]]] = False
    return [(image, rows) for image, rows in sorted(chosen.items()) if len(rows)]


def _align_from(
    image: int, origins: np.ndarray, candidates: Tracks, frames: np.ndarray, level: int, matches: PhotoMatches
) -> tuple[Tracks, np.ndarray]:
    """The tracks and shapes of the tiles about one photo's observations `origins`."""
    photos, step = matches.photos, 2**level
    tile_of, rows = _other_views(candidates, origins)
    centres = np.rint(candidates.pixels[origins] / step) * step
    warps, quality = np.empty((len(rows), 2, 3)), np.empty((len(rows), 4))
    coarseness = matches.pixel_sizes * photos.zooms.mean(axis=1)  # pixels of level 0 to one that was matched
    top = max(level + 1, int(np.log2(coarseness[image]).round()))
    for other, own in rows_by_label(candidates.image_of[rows]):
        points, found = candidates.pixels[origins[tile_of[own]]], candidates.pixels[rows[own]]
        shapes = local_warps(points / coarseness[image], found / coarseness[other])
        shapes *= coarseness[other] / coarseness[image]
        hinted = frames[rows[own]] @ np.linalg.inv(frames[origins[tile_of[own]]])
        agrees = np.abs(np.linalg.inv(hinted) @ shapes - np.eye(2)).max(axis=(1, 2)) < 0.5
        shapes = np.where(agrees[:, None, None], shapes, hinted)
        found = found + np.einsum("nij,nj->ni", shapes, centres[tile_of[own]] - points)
        fit = np.dstack([shapes, found]).reshape(-1, 6)
        for current in range(top, level - 1, -1):
            pyramids, window = (
                (photos[image].pyramid, photos[other].pyramid),
                COARSE if current > level else _FINE,
            )
            fit, quality[own] = align_level(*pyramids, centres[tile_of[own]], fit, current, window)
        warps[own] = fit.reshape(-1, 2, 3)
        near = np.linalg.norm(warps[own, :, 2] - found, axis=1) < _REACH * coarseness[other]
        quality[own[~(near & photos[other].is_clear(warps[own, :, 2], _FINE.sigma * step))], 0] = -1

    least, most = np.square(np.multiply(_DEVIATIONS, step))
    covariances = _VARIANCE_SHARE * quality[:, [[1, 2], [2, 3]]] + least * np.eye(2)
    good = (quality[:, 0] > _LEAST_CORRELATION) & (np.trace(covariances, axis1=1, axis2=2) < most)
    tile_of, rows, warps, covariances = (column[good] for column in (tile_of, rows, warps, covariances))
    tiles, firsts, tile_of = np.unique(tile_of, return_index=True, return_inverse=True)

    # A tile's own observation goes before the others, and is taken to be as precise as the first of them.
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
