"""The matches about which tiles are cut. They only say where to look: positions come from the pixels."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from mvref.io.scene import MatchedKeypoints
from mvref.matching.options import PairSettings
from mvref.matching.pairs import Inliers, explore_pairs, pair_of
from mvref.matching.two_view import TwoView, verify
from mvref.patches.neighbours import ask_neighbours
from mvref.photogrammetry.adjustment.bundle import Tracks, ranks_within
from mvref.photogrammetry.check.matches import TOLERANCE, Keypoints, Pair, PhotoMatches, join_matches
from mvref.photogrammetry.stereo.photos import Photos
from mvref.resolution import rescale_points

MOSTLY_REPEATED = 0.5  # of the matched keypoints
REACH = 3.0  # pixels of the photos that were matched, within which two places are one
_PAIRS = PairSettings(neighbours=4, second_chances=10, follow_inliers=10**9)
_FIRM = 20  # matches of a pair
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
        visits = np.unique(point_of * len(zooms) + self.bursts[image_of], return_inverse=True)[1]
        shuffled = np.random.default_rng(0).permutation(len(rows))
        hands = point_of * len(zooms) + ranks_within(visits[shuffled])[np.argsort(shuffled)]
        order = np.argsort(hands := np.unique(hands, return_inverse=True)[1], kind="stable")
        pixels, shapes = (np.concatenate(column)[rows[order]] for column in zip(*self.keypoints, strict=True))
        points, factors = np.zeros((hands.max(initial=-1) + 1, 3)), zooms[image_of := image_of[order]]
        pixels, shapes = rescale_points(pixels, factors), factors[:, :, None] * shapes
        return Tracks.of(points, hands[order], image_of, pixels, np.ones(len(rows))), shapes


def find_seeds(found: PhotoMatches) -> Seeds:
    """Matches of the photos that follow each other by name or look alike."""
    names, matches = found.photos.names, dict[Pair, np.ndarray]()
    numbers = {name: image for image, name in enumerate(names)}

    def match(pairs: list[tuple[str, str]]) -> Inliers:
        views = found.views((numbers[name0], numbers[name1]) for name0, name1 in pairs)
        matches.update({pair: _plausible(found, pair, view) for pair, view in views.items()})
        return {pair_of(names[i], names[j]): len(matches[i, j]) for i, j in views}

    def explore(images: np.ndarray) -> None:
        explore_pairs([names[i] for i in images], (), found.descriptors, match, _PAIRS)

    explore(found.present)
    bursts = _bursts(found.photos, found.keypoints, matches)
    if len(places := np.unique(bursts[found.present])) < len(found.present):
        explore(places)  # since a burst's photos look most like each other

    # On a repeating pattern, matches agree with each other just as well when all are off by a period.
    used = found.are_matched(matches)
    twins = found.threads.map(lambda image: _twins(found, image, used[image]), range(len(names)))
    unique = {(i, j): ~(twins[i][rows[:, 0]] | twins[j][rows[:, 1]]) for (i, j), rows in matches.items()}
    matches = {pair: matches[pair][kept] for pair, kept in unique.items() if 2 * kept.sum() > len(kept)}
    repeated = float(np.concatenate(twins).sum() / max(np.concatenate(used).sum(), 1))
    return Seeds(found.keypoints, matches, found.pixel_sizes, bursts, repeated)


def given_seeds(given: MatchedKeypoints, sample: PhotoMatches) -> Seeds:
    """A method's matches. They come with no descriptors, so a `sample` of photos is searched for twins."""
    photos, keypoints, matches = sample.photos, [], {}
    numbers = {photos.names[image]: image for image in np.flatnonzero(photos.present).tolist()}
    for name, zoom in zip(photos.names, photos.stored_zooms, strict=True):
        pixels = given.keypoints.get(name, np.empty((0, 2))).astype(float)
        shapes = given.shapes.get(name, np.full((len(pixels), 2, 2), np.nan))
        keypoints.append(Keypoints(rescale_points(pixels, 1 / zoom), shapes / zoom[:, None]))
    twins = np.concatenate([_twins(sample, image, slice(None)) for image in sample.present])
    repeated = float(twins.sum() / max(len(twins), 1))
    for (name0, name1), rows in given.matches.items() if repeated <= MOSTLY_REPEATED else ():
        if len(rows) and name0 in numbers and name1 in numbers:
            i, j = numbers[name0], numbers[name1]
            matches[min(i, j), max(i, j)] = rows if i < j else rows[:, ::-1]
    return Seeds(keypoints, matches, sample.pixel_sizes, _bursts(photos, keypoints, matches), repeated)


def _plausible(found: PhotoMatches, pair: Pair, view: TwoView) -> np.ndarray:
    """The matches that are verified, move as those around them do, or fit a second epipolar geometry.

    One epipolar geometry may be that of a passer-by and not of the scene, and none fits a very wide angle.
    """
    matches, verified = view.matches, view.is_inlier
    kept, others = verified.copy(), np.flatnonzero(~verified)
    if len(others) >= _COHERENT and len(matches) >= _FIRM:
        ends = found.pixels(pair[0])[matches[:, 0]], found.pixels(pair[1])[matches[:, 1]]
        others = others[np.abs(ends[0][others] - ends[1][others]).max(axis=1) > 1]  # or it is a caption's
        kept[others] = ask_neighbours(*ends, others, np.arange(len(matches))).votes >= _COHERENT
        if verified.any() and (others := others[~kept[others]]).size >= _FIRM:
            kept[others] = verify(*ends, np.column_stack([others, others]), TOLERANCE).is_inlier
    return matches[kept] if verified.any() or kept.sum() >= _FIRM else matches[:0]


def _twins(found: PhotoMatches, image: int, among: np.ndarray | slice) -> np.ndarray:
    """(N,) the keypoints, of those `among` them, that look like another one elsewhere in their photo."""
    pixels, descriptors = found.pixels(image), found.descriptors(found.photos.names[image])
    rows, has_twin = np.arange(len(pixels))[among], np.zeros(len(pixels), bool)
    first, second = np.nonzero(descriptors[rows] @ descriptors.T > _TWIN)
    has_twin[rows[first[np.abs(pixels[rows[first]] - pixels[second]).max(axis=1) > REACH]]] = True
    return has_twin


def _bursts(photos: Photos, keypoints: list[Keypoints], matches: dict[Pair, np.ndarray]) -> np.ndarray:
    """(I,) for each photo, the one with the most keypoints among those from nearly the same place."""
    edges, count = (photos.sizes / photos.zooms).max(axis=1), len(keypoints)
    shifts = sparse.lil_array((count, count))
    places = [found.pixels @ [1, 1j] / edge for found, edge in zip(keypoints, edges, strict=True)]
    for pair, rows in matches.items():
        if len(rows := rows[:: len(rows) // 50 + 1]) >= _FIRM:
            here, there = places[pair[0]][rows[:, 0]], places[pair[1]][rows[:, 1]]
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
