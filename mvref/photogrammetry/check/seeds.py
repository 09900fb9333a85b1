"""The matches about which tiles are cut. They only say where to look: positions come from the pixels."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from mvref.io.scene import MatchedKeypoints
from mvref.matching.pairs import natural_order
from mvref.matching.two_view import verify
from mvref.patches.neighbours import ask_neighbours
from mvref.photogrammetry.adjustment.bundle import Tracks, ranks_within, rows_by_label
from mvref.photogrammetry.check.matches import (
    QUICK,
    THOROUGH,
    TOLERANCE,
    Keypoints,
    Pair,
    PhotoMatches,
    join_matches,
    plain_sift,
    reduced_photo,
    reduced_pixel_sizes,
)
from mvref.photogrammetry.stereo.photos import Photos
from mvref.resolution import reduced_size, rescale_points

MOSTLY_REPEATED = 0.5  # of the matched keypoints
REACH = 3.0  # pixels of the photos that were matched, within which two places are one
_ALIKE, _ALIKE_FOR_LOOSE = 4, 10  # photos that each is matched with
_FIRM = 20  # matches of a pair
_BRIDGES = 30  # photos of a group, at most, that are tried with other groups
_COHERENT = 5.0  # of a match's neighbours, that move as it does
_TWIN = 0.96  # similarity of two descriptors of one photo, from which neither can be told from the other
_BURST = 0.03, 0.0015  # of the longer edge: how far a burst's photos shift, and differ beyond a similarity


class Seeds(NamedTuple):
    keypoints: list[Keypoints]  # shapes are NaN where there are none
    matches: dict[Pair, np.ndarray]
    pixel_sizes: np.ndarray  # (I,) of the photos that were matched, in their cameras' pixels
    bursts: np.ndarray  # (I,) a photo that stands for all those from one place
    repeated: float  # the share of the keypoints that have a twin in their photo

    def tracks(self, zooms: np.ndarray) -> tuple[Tracks, np.ndarray]:
        """The matches joined up, in pixels times `zooms` (I, 2), and their keypoints' shapes.

        The photos of a burst fit each other wherever it is put. So a track is dealt out into several, each
        with at most one photo of a burst, and shuffled so that all meet.
        """
        point_of, image_of, rows = join_matches(self.keypoints, self.matches)
        if (most := np.bincount(self.bursts).max()) > 1:
            visits = np.unique(point_of * len(zooms) + self.bursts[image_of], return_inverse=True)[1]
            order = np.lexsort((np.random.default_rng(0).random(len(rows)), visits))
            point_of, image_of, rows = point_of[order], image_of[order], rows[order]
            point_of = np.unique(point_of * most + ranks_within(visits[order]), return_inverse=True)[1]
            order = np.lexsort((image_of, point_of))
            order = order[np.bincount(point_of)[point_of[order]] > 1]
            point_of, image_of, rows = (
                np.unique(point_of[order], return_inverse=True)[1],
                image_of[order],
                rows[order],
            )
        pixels, shapes = (np.concatenate(column)[rows] for column in zip(*self.keypoints, strict=True))
        points, pixels = np.zeros((point_of.max(initial=-1) + 1, 3)), rescale_points(pixels, zooms[image_of])
        return Tracks.of(points, point_of, image_of, pixels, np.ones(len(rows))), zooms[
            image_of, :, None
        ] * shapes


def find_seeds(found: PhotoMatches) -> Seeds:
    """Each photo is tried with the next by name and with its look-alikes, and loose ones with more."""
    names, matches = found.photos.names, dict[Pair, np.ndarray]()

    def match(pairs: list[Pair]) -> None:
        for pair, view in found.views(pairs).items():
            if pair not in matches:
                matches[pair] = _plausible(found, pair, view.matches, view.is_inlier)

    def match_along(photos: np.ndarray) -> None:
        order = sorted(photos.tolist(), key=lambda image: natural_order(names[image]))
        match([*pairwise(order), *found.alike_pairs(photos, _ALIKE, photos)])

    def firm_links() -> sparse.coo_array:
        firm = np.array([pair for pair, rows in matches.items() if len(rows) >= _FIRM], int).reshape(-1, 2)
        return sparse.coo_array((np.ones(len(firm)), tuple(bursts[firm.T])), (len(names),) * 2)

    match_along(found.present)
    bursts = _bursts(found.photos, found.keypoints, matches)
    match_along(places := np.unique(bursts[found.present]))
    links = firm_links()
    loose = links.sum(axis=0) + links.sum(axis=1) - 2 * links.diagonal() < 2
    match(found.alike_pairs(places[loose[places]], _ALIKE_FOR_LOOSE, places))
    for _, rows in rows_by_label(connected_components(firm_links(), directed=False)[1][places]):
        if len(rows) > 2:
            match(found.alike_pairs(places[rows[:: len(rows) // _BRIDGES + 1]], 2, np.delete(places, rows)))

    # On a repeating pattern, matches agree with each other just as well when all are off by a period.
    used = [np.zeros(len(keypoints.pixels), bool) for keypoints in found.keypoints]
    for pair, rows in matches.items():
        used[pair[0]][rows[:, 0]] = used[pair[1]][rows[:, 1]] = True
    twins = found.threads.map(
        lambda i: _twins(found.keypoints[i].pixels / found.pixel_sizes[i], found.descriptors(i), used[i]),
        range(len(names)),
    )
    unique = {(i, j): ~(twins[i][rows[:, 0]] | twins[j][rows[:, 1]]) for (i, j), rows in matches.items()}
    matches = {pair: matches[pair][kept] for pair, kept in unique.items() if 2 * kept.sum() > len(kept)}
    repeated = float(np.concatenate(twins).sum() / max(np.concatenate(used).sum(), 1))
    return Seeds(found.keypoints, matches, found.pixel_sizes, bursts, repeated)


def given_seeds(photos: Photos, given: MatchedKeypoints) -> Seeds:
    """A method's matches. They come with no descriptors, so a few photos are searched for twins."""
    numbers = {photos.names[image]: image for image in np.flatnonzero(photos.present).tolist()}
    keypoints, matches, twins = [], {}, []
    for name, zoom in zip(photos.names, photos.stored_zooms, strict=True):
        pixels = given.keypoints.get(name, np.empty((0, 2))).astype(float)
        shapes = given.shapes.get(name, np.full((len(pixels), 2, 2), np.nan))
        keypoints.append(Keypoints(rescale_points(pixels, 1 / zoom), shapes / zoom[:, None]))
    for (name0, name1), rows in given.matches.items():
        if len(rows) and name0 in numbers and name1 in numbers:
            i, j = numbers[name0], numbers[name1]
            matches[min(i, j), max(i, j)] = rows if i < j else rows[:, ::-1]
    for image in list(numbers.values())[:: len(numbers) // 3 + 1]:
        grey = reduced_photo(photos[image], reduced_size(tuple(photos.sizes[image]), QUICK.max_edge))[0]
        found = plain_sift(QUICK).extract(grey)
        twins += _twins(found.keypoints, found.descriptors, np.ones(len(found), bool)).tolist()
    repeated, pixel_sizes = sum(twins) / max(len(twins), 1), reduced_pixel_sizes(photos, THOROUGH.max_edge)
    matches = {} if repeated > MOSTLY_REPEATED else matches
    return Seeds(keypoints, matches, pixel_sizes, _bursts(photos, keypoints, matches), repeated)


def _plausible(found: PhotoMatches, pair: Pair, matches: np.ndarray, verified: np.ndarray) -> np.ndarray:
    """The matches that are verified, move as those around them do, or fit a second epipolar geometry.

    One epipolar geometry may be that of a passer-by and not of the scene, and none fits a very wide angle.
    """
    kept, others = verified.copy(), np.flatnonzero(~verified)
    if len(others) >= _COHERENT and len(matches) >= _FIRM:
        ends = [
            found.keypoints[i].pixels[m] / found.pixel_sizes[i] for i, m in zip(pair, matches.T, strict=True)
        ]
        others = others[np.abs(ends[0][others] - ends[1][others]).max(axis=1) > 1]  # or it is a caption's
        kept[others] = ask_neighbours(ends[0], ends[1], others, np.arange(len(matches))).votes >= _COHERENT
        if verified.any() and (others := others[~kept[others]]).size >= _FIRM:
            kept[others] = verify(*ends, np.column_stack([others, others]), TOLERANCE).is_inlier
    return matches[kept] if verified.any() or kept.sum() >= _FIRM else matches[:0]


def _twins(pixels: np.ndarray, descriptors: np.ndarray, among: np.ndarray) -> np.ndarray:
    """(N,) the keypoints `among` (N,) that look like another, elsewhere in their photo."""
    rows, has_twin = np.flatnonzero(among), np.zeros(len(pixels), bool)
    first, second = np.nonzero(descriptors[rows] @ descriptors.T > _TWIN)
    has_twin[rows[first[np.abs(pixels[rows[first]] - pixels[second]).max(axis=1) > REACH]]] = True
    return has_twin


def _bursts(photos: Photos, keypoints: list[Keypoints], matches: dict[Pair, np.ndarray]) -> np.ndarray:
    """(I,) for each photo, the one with the most keypoints among those from nearly the same place."""
    edges, count = (photos.sizes / photos.zooms).max(axis=1), len(keypoints)
    shifts = sparse.lil_array((count, count))
    for pair, rows in matches.items():
        if len(rows := rows[:: len(rows) // 50 + 1]) >= _FIRM:
            here, there = (
                keypoints[i].pixels[m] @ [1, 1j] / edges[i] for i, m in zip(pair, rows.T, strict=True)
            )
            if (shift := np.median(np.abs(there - here))) < _BURST[0]:
                similar = np.polyval(np.polyfit(here, there, 1), here)
                shifts[pair] = shift + 1e-9 if np.median(np.abs(similar - there)) < _BURST[1] else 0
    bursts, taken, graph = np.arange(count), np.zeros(count, bool), shifts.tocsr()
    # Shifts add up along a slow video, so that its frames do not all become one burst.
    for image in sorted(np.unique(graph.nonzero()), key=lambda image: -len(keypoints[image].pixels)):
        if not taken[image]:
            near = ~taken & np.isfinite(dijkstra(graph, False, image, limit=_BURST[0]))
            bursts[near], taken[near] = image, True
    return bursts if len(np.unique(bursts[photos.present])) > 1 else np.arange(count)
