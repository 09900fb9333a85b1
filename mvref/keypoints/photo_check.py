"""Noticing keypoints that are not in the frame of their photos, or photos that are not theirs.

Detectors fire where a photo is more of a corner than it is nearby. So the points are laid over the photo at
many sizes and orientations, and the one at which they stand out is their frame.

Points that show none are judged by their matches: those that agree with their neighbours can be aligned in
the right photos, and in others only by chance. So a sample is aligned twice, as given and with one side
rotated about the photo's centre, and the shares are compared.
"""

import logging
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import islice, product
from typing import Any, NamedTuple

import cv2
import numpy as np

from mvref.aligners.affine import AffineAligner
from mvref.aligners.base import Aligner, PairMatches
from mvref.aligners.locate import PreparedImage, prepare_image
from mvref.errors import InputError
from mvref.graph import Pair
from mvref.io.images.image_set import ImageSet
from mvref.io.images.pixels import turn_upright
from mvref.io.scene import MatchedKeypoints, name_some
from mvref.keypoints.method import Result
from mvref.options import Options
from mvref.patches.neighbours import NEIGHBOURS, local_warps, nearest
from mvref.resolution import Size, reduce_image, reduction, rescale_points

EDGE = 640  # px, at which the photo is examined
LEAST_RESCALING = 0.012  # smaller changes of size are not told from a detector's bias
_MOST_POINTS = 1000
# Scores are in standard errors. By chance, the best of a thousand frames reaches 3 to 5.
_FITS, _CERTAIN = 4.0, 6.0
_BETTER = 1.3  # times the score of the given points, however they are shifted
_STEP = 0.003  # between scales; it moves a point by 2 px at most
_NEAR_SCALES = np.exp(_STEP * np.arange(-16, 17))[:, None, None]
_SHIFTS = np.array(list(product(np.arange(-4, 4.1), repeat=2)))[:, None]
_MATCHER_EDGES = np.array([*range(224, 2049, 32), 360, 518, 600, 720, 840, 1080, 1200])

_PHOTOS = 24  # whose frame is examined, at most
_PAIRS = 8  # aligned at most
_CANDIDATES = 40  # pairs searched for consistent matches
_SAMPLE = 100  # matches of a pair
_FEWEST = 20  # points or matches that say anything
_AGREEING = 4  # of a match's neighbours, which random matches do not reach
_CLEARLY_RIGHT = 0.7  # a share that chance does not reach
_LEAST_GAIN = 0.15  # over the share that aligns by chance
_LEAST_NEAR = 0.04  # of the matches
_SUSPICIOUS = 0.4  # a photo's best share in the whole refinement
_NEAR = 1.5  # working pixels

log = logging.getLogger(__name__)


class Frame(NamedTuple):
    fits: bool  # whether the points are seen to be this photo's, as they are given
    cause: str = ""  # what they are instead, if that is seen


def find_frame(photo: np.ndarray, size: Size, keypoints: np.ndarray) -> Frame:
    """The frame of `keypoints` in a grey `photo`, which may be reduced from `size`. A grid shows none."""
    points = keypoints[(np.abs(keypoints) < 1e6).all(axis=1)].astype(np.float32)
    points = points[:: len(points) // (2 * _MOST_POINTS) + 1]
    if len(points) > 2 and np.abs(points).max() < 1.1 and np.ptp(points) > 0.2:
        return Frame(False, "are all between -1 and 1: they must be in pixels, and not normalised")
    corners = _cornerness(reduce_image(photo, EDGE))
    zoom = np.divide(corners.shape[::-1], size)
    # Keypoints at one position count once. From here on, the first pixel's corner is at (0, 0).
    _, rows = np.unique(points.view(np.complex64), return_index=True)
    points = np.random.default_rng(0).permutation(points[rows])[:_MOST_POINTS] + 0.5
    if len(points) < _FEWEST:
        return Frame(False)
    near = _scores(corners, points * zoom, _NEAR_SCALES)
    if near.max() > _FITS and abs(_NEAR_SCALES.flat[near.argmax()] - 1) < LEAST_RESCALING:
        return Frame(True)

    factors = _rescalings(points, size)
    scores = _scores(corners, points * zoom, factors[:, None])
    width, height = size / (best := factors[scores.argmax()])
    cause = f"were found at about {width:.0f} x {height:.0f}, a {'lower' if best.prod() > 1 else 'higher'}"
    causes = {scores.max(): f"{cause} resolution than its {size[0]} x {size[1]}: scale them to the photo"}
    for orientation in range(2, 9):
        score = _scores(turn_upright(corners, orientation), points * zoom.mean())[0]
        causes[score] = "were found in it as EXIF orientation rotates or mirrors it, and not as it is stored"
        if orientation == 5:
            causes[score] = "are (y, x), and must be (x, y)"
    shifted = _scores(corners, points * zoom + _SHIFTS).max()
    return Frame(False, causes[max(causes)] if max(causes) > max(_CERTAIN, _BETTER * shifted) else "")


def _cornerness(photo: np.ndarray) -> np.ndarray:
    """Shi and Tomasi's measure, compressed so that faint corners count, less its local mean."""
    strength = cv2.sqrt(cv2.sqrt(np.maximum(cv2.cornerMinEigenVal(photo, 5), 0)))
    return strength - cv2.blur(strength, (17, 17))


def _scores(corners: np.ndarray, points: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray:
    """(F,) t-statistics of the cornerness at `points * factors`, which broadcast to (F, N, 2)."""
    positions = points.astype(np.float32) * np.float32(factors) - 0.5
    values = cv2.remap(corners, positions.reshape(-1, *points.shape[-2:]), None, cv2.INTER_LINEAR)
    return values.mean(axis=1) * np.sqrt(values.shape[1]) / (values.std(axis=1) + 1e-6)


def _rescalings(points: np.ndarray, size: Size) -> np.ndarray:
    """(F, 2) factors that leave the points inside the photo: equal ones, and those from matchers' sizes."""
    largest = 1.02 * np.divide(size, np.maximum(np.percentile(points, 98, axis=0), 1e-3))
    equal = largest.min() * np.exp(-np.arange(0, np.log(4), _STEP))
    each_axis = np.divide(size, _MATCHER_EDGES[:, None]).T
    fitting = (f[(f <= most) & (f > 0.6 * most)] for f, most in zip(each_axis, largest, strict=True))
    factors = np.array([*zip(equal, equal, strict=True), *product(*fitting)])
    return factors[np.abs(factors - 1).max(axis=1) >= LEAST_RESCALING]


class _Evidence(NamedTuple):
    """Counts of sampled matches."""

    matches: int = 0
    aligned: int = 0
    by_chance: int = 0
    near: int = 0  # aligned within `_NEAR` of where they were given
    near_by_chance: int = 0

    @property
    def clearly_right(self) -> bool:
        return self.matches >= _FEWEST and self.aligned >= _CLEARLY_RIGHT * self.matches

    @property
    def wrong(self) -> bool:
        """Few matches of a hard pair align, but those that do stay where they were, unlike chance ones."""
        is_hard = self.near > max(_LEAST_NEAR * self.matches, 3 * self.near_by_chance, self.aligned / 3)
        gain = self.aligned - self.by_chance
        is_right = self.clearly_right or is_hard or gain >= _LEAST_GAIN * self.matches
        return self.matches >= _FEWEST and not is_right


class PhotoCheck:
    """The check of one scene. `prepared` holds the photos that it has prepared, by name."""

    def __init__(self, images: ImageSet, scene: MatchedKeypoints, options: Options) -> None:
        self.images, self.scene, self.options = images, scene, options
        # Whatever the refinement uses: this aligner is quick, and says when it fails.
        plain = replace(options, aligner="affine", weights=None, aligner_settings=None)
        self.aligner: Aligner[Any] = AffineAligner(plain)
        self.prepared: dict[str, PreparedImage] = {}

    def mismatch(self, most_photos: int = _PHOTOS) -> str | None:
        """Sentences on why the keypoints do not fit the photos, if so. Unreadable photos are skipped."""
        images, keypoints = self.images, self.scene.keypoints
        matched = set(self.scene.matched_names())
        names = [name for name in keypoints if name in matched and not images.unreadable([name])]
        # A matcher treats photos of one size and orientation alike, so one of each kind comes first.
        kinds = {(images.size(name), images.exif(name).orientation): name for name in reversed(names)}
        unsure = 0
        for name in islice(dict.fromkeys([*names[:1], *kinds.values(), *names]), most_photos):
            if (frame := self.frame(name)).cause:
                return f"The points of {name} {frame.cause}."
            unsure += not frame.fits
        if not unsure:
            return None
        seen, apart = set[str](), []  # the pairs that share no photo with an earlier one come first
        for pair in filter(seen.isdisjoint, self.pairs):
            seen.update(pair)
            apart.append(pair)
        found, factor = self.examine(dict.fromkeys([*apart, *self.pairs]), _PAIRS)
        if factor and unsure == min(len(names), most_photos):
            size = "lower" if factor > 1 else "higher"
            return f"They fit once they are scaled by {factor:.2f}: were they found at a {size} resolution?"
        if found.wrong:
            return (
                f"Only {found.aligned / found.matches:.0%} of {found.matches} sampled verified matches could "
                f"be aligned, and {found.by_chance / found.matches:.0%} align by chance. Are these other "
                "photos, or were the points found at a higher or lower resolution, or in rotated, cropped "
                "or undistorted copies?"
            )
        outside = ((keypoints[name] > np.multiply(images.size(name), 1.02)).any(axis=1) for name in names)
        if not found.clearly_right and all(rows.size >= _FEWEST and rows.mean() > 0.1 for rows in outside):
            return "Many points lie outside every photo. Were the photos resized or rotated since?"
        return None

    def frame(self, name: str) -> Frame:
        photo = self.images.read(name, False, EDGE)
        return find_frame(photo, self.images.size(name), self.scene.keypoints[name])

    @cached_property
    def pairs(self) -> list[Pair]:
        """The readable pairs with enough matches, those with most first."""
        counts = {pair: len(rows) for pair, rows in self.scene.matches.items() if pair[0] != pair[1]}
        usable = (pair for pair in counts if counts[pair] >= _FEWEST and not self.images.unreadable(pair))
        return sorted(usable, key=lambda pair: -counts[pair])

    def examine(self, pairs: Iterable[Pair], most: int) -> tuple[_Evidence, float | None]:
        """The evidence of `most` pairs or of the first that settles it, and a factor that fits better."""
        total = _Evidence()
        for pair in islice(pairs, _CANDIDATES):
            factors = [reduction(self.images.size(name), self.options.max_edge) for name in pair]
            sides = zip(pair, self.scene.matches[pair].T, factors, strict=True)
            points = [rescale_points(self.scene.keypoints[name][rows], f) for name, rows, f in sides]
            if (rows := _verified_sample(*points)) is None:
                continue
            evidence, factor = self._align(pair, points[0][rows], points[1][rows])
            if evidence.clearly_right or factor:
                return evidence, factor
            total = _Evidence(*np.add(total, evidence).tolist())
            if not (most := most - 1):
                break
        return total, None

    def _align(self, pair: Pair, points0: np.ndarray, points1: np.ndarray) -> tuple[_Evidence, float | None]:
        """As `examine`, for (M, 2) points in working pixels."""
        aligner, photos = self.aligner, []
        for name in pair:
            photos.append(aligner.reduce(photo := self.images.read(name, False)))
            if name not in self.prepared:
                self.prepared[name] = prepare_image(aligner, photo)
        view0, view1 = (self.prepared[name].view for name in pair)
        telling = ~(_on_flat_patch(photos[0], points0) | _on_flat_patch(photos[1], points1))
        if not telling.any():
            return _Evidence(), None
        points0, points1 = points0[telling], points1[telling]

        def offsets_from(*points: np.ndarray) -> np.ndarray:
            """(M, 2), and NaN where a match does not align."""
            offsets, confidence = aligner.locate(view0, view1, PairMatches(*points))
            return np.where(confidence[:, None] > 0, offsets, np.nan)

        offsets = offsets_from(points0, points1)
        evidence = _Evidence(len(offsets), _count(offsets), near=_count(offsets, _NEAR))
        if not evidence.clearly_right:
            chance = offsets_from(points0, np.subtract(photos[1].shape[::-1], 1) - points1)
            evidence = evidence._replace(by_chance=_count(chance), near_by_chance=_count(chance, _NEAR))
        # Points that lack a factor f are off by (f - 1) (p1 - A p0), where A is the local warp from 0 to 1.
        levers = points1 - np.einsum("nij,nj->ni", local_warps(points0, points1), points0)
        ratios = (offsets * levers).sum(axis=1) / ((levers**2).sum(axis=1) + 1e-9)
        if np.isfinite(ratios).sum() > 4 and abs((factor := 1 + np.nanmedian(ratios)) - 1) > LEAST_RESCALING:
            rescaled = offsets_from(*(rescale_points(points, factor) for points in (points0, points1)))
            shifted = offsets - np.nanmedian(offsets, axis=0)  # a guess may well be off by a constant
            if _count(rescaled) >= max(_FEWEST, 0.9 * evidence.aligned) and (
                min(_median_length(offsets), _median_length(shifted)) > max(2 * _median_length(rescaled), 0.5)
            ):
                return evidence, float(factor)
        return evidence, None


def frame_mismatch(images: ImageSet, scene: MatchedKeypoints, options: Options) -> str | None:
    return PhotoCheck(images, scene, options).mismatch()


def refuse_other_photos(images: ImageSet, scene: MatchedKeypoints, options: Options, source: object) -> None:
    """Raise if the keypoints do not fit the photos."""
    if images.unreadable(scene.matched_names()) and not options.skip_unreadable:  # the refinement names them
        return
    if cause := frame_mismatch(images, scene, options):
        raise InputError(
            f"{source}: the keypoints do not fit the photos. {cause} "
            "--no-photo-check (check_photos=False) refines them all the same."
        )


def warn_of_mismatch(
    images: ImageSet, scene: MatchedKeypoints, aligner: Aligner[Any], prepared: dict[str, PreparedImage]
) -> bool:
    """Whether the points of the first photo, or their matches, do not fit; the cause is then logged.

    Photos that the check prepares are left in `prepared`, if `aligner` would prepare them alike.
    """
    check, hooks = PhotoCheck(images, scene, aligner.options), ("reduce", "prepare", "describe", "features")
    if cause := check.mismatch(most_photos=2):
        log.warning("The points do not fit the photos, and come back as they were given. %s", cause)
    if all(getattr(type(aligner), hook, None) is getattr(AffineAligner, hook, None) for hook in hooks):
        prepared |= check.prepared
    return cause is not None


def without_other_photos(
    result: Result, images: ImageSet, scene: MatchedKeypoints, options: Options
) -> Result:
    """Put back the keypoints of single photos that they do not fit, which the first sample can overlook."""
    details, check = result._details, PhotoCheck(images, scene, options)
    graph, counts = details.graph, np.diff(details.graph.edge_starts)
    aligned = np.add.reduceat(details.aligned, graph.edge_starts[:-1], dtype=int) if len(counts) else counts
    best = np.full(len(graph.names), -1.0)
    np.maximum.at(best, graph.pairs[counts >= _FEWEST], (aligned / counts)[counts >= _FEWEST, None])
    others = []
    for name in (graph.names[image] for image in np.flatnonzero((best >= 0) & (best < _SUSPICIOUS))):
        frame, pairs = check.frame(name), (pair for pair in check.pairs if name in pair)
        others += [name] if frame.cause or (not frame.fits and check.examine(pairs, 2)[0].wrong) else []
        check.prepared.clear()
    if not others:
        return result
    log.warning("Leaving the keypoints alone in photos that they do not fit: %s", name_some(others))
    fitting = ~np.isin(graph.names, others)[graph.node_images]
    shifts, aligned = details.shifts * fitting[:, None], details.aligned & fitting[graph.edges].all(axis=1)
    return Result.of(scene.keypoints, replace(details, shifts=shifts, aligned=aligned), result.seconds)


def _verified_sample(points0: np.ndarray, points1: np.ndarray) -> np.ndarray | None:
    """Rows of matches whose local warp also takes several neighbours to theirs, or None if too few do."""
    usable = np.flatnonzero((np.abs(np.c_[points0, points1]) < 1e6).all(axis=1))
    rows = np.random.default_rng(0).permutation(usable)[: 20 * _SAMPLE]
    if len(rows) < _FEWEST:
        return None
    around = rows[nearest(points0[rows], points0[rows], NEIGHBOURS + 1)]
    steps0, steps1 = (points[around] - points[rows, None] for points in (points0, points1))
    errors = np.linalg.norm(steps0 @ local_warps(points0[rows], points1[rows]).mT - steps1, axis=2)
    lengths = np.linalg.norm(steps1, axis=2)
    rows = rows[((errors < 3 + 0.1 * lengths) & (lengths > 6)).sum(axis=1) >= _AGREEING]
    return rows[:_SAMPLE] if len(rows) >= _FEWEST else None


def _count(offsets: np.ndarray, reach: float = np.inf) -> int:
    return int((np.linalg.norm(offsets, axis=1) < reach).sum())


def _median_length(offsets: np.ndarray) -> float:
    return float(np.nanmedian(np.linalg.norm(offsets, axis=1)))


def _on_flat_patch(photo: np.ndarray, points: np.ndarray, radius: int = 12) -> np.ndarray:
    """(M,) bool. Nothing aligns on a blank or saturated area, in the right photo either."""
    patches = (
        photo[max(y - radius, 0) : max(y + radius, 0), max(x - radius, 0) : max(x + radius, 0)]
        for x, y in points.astype(int).tolist()
    )
    return np.array([patch.size > 0 and np.ptp(patch) <= 2 for patch in patches])
