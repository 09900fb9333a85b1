"""Noticing keypoints that are not in the frame of their photos, or photos that are not theirs.

A detector's keypoints show their frame by themselves. Other points are judged by their matches: those that
agree with their neighbours can be aligned in the right photos, and in others only by chance. So a sample is
aligned twice, as given and with one side rotated about the photo's centre, and the shares are compared.
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from mvref.aligners import create_aligner
from mvref.aligners.base import PairMatches
from mvref.aligners.locate import PreparedImage, prepare_image
from mvref.errors import InputError
from mvref.graph import Pair
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import MatchedKeypoints, name_some
from mvref.keypoints.frames import EDGE, LEAST_RESCALING, Frame, find_frame
from mvref.keypoints.method import Result
from mvref.options import Options
from mvref.patches.neighbours import NEIGHBOURS, local_warps, nearest
from mvref.resolution import reduction, rescale_points

_PHOTOS = 24  # whose frame is examined, at most
_PAIRS = 8  # aligned at most
_CANDIDATES = 40  # pairs searched for consistent matches
_SAMPLE = 100  # matches of a pair
_FEWEST = 20  # matches that say anything
_AGREEING = 4  # of a match's neighbours, which random matches do not reach
_CLEARLY_RIGHT = 0.7  # a share that chance does not reach
_LEAST_GAIN = 0.15  # over the share that aligns by chance
_LEAST_NEAR = 0.04  # of the matches
_SUSPICIOUS = 0.4  # a photo's best share in the whole refinement
_NEAR = 1.5  # working pixels

Prepared = dict[str, PreparedImage]  # photos as the affine aligner prepares them, by name

log = logging.getLogger(__name__)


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


@dataclass(frozen=True)
class _Sampler:
    """Aligns samples of a scene's matches."""

    images: ImageSet
    scene: MatchedKeypoints
    options: Options
    prepared: Prepared = field(default_factory=dict)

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
        # Whatever the refinement uses: this aligner is quick, and says when it fails.
        aligner = create_aligner(replace(self.options, aligner="affine", weights=None, aligner_settings=None))
        photos = []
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
    """Sentences on why the keypoints do not fit the photos, if they do not. Unreadable photos are skipped."""
    return _mismatch(_Sampler(images, scene, options), _PHOTOS)


def _mismatch(sampler: _Sampler, most_photos: int) -> str | None:
    images, scene = sampler.images, sampler.scene
    unreadable = images.unreadable(matched := set(scene.matched_names()))
    names = [name for name in scene.keypoints if name in matched and name not in unreadable]
    # A matcher treats photos of one size and orientation alike, so one of each kind comes first.
    kinds = {(images.size(name), images.exif(name).orientation): name for name in reversed(names)}
    unsure = []
    for name in islice(dict.fromkeys([*names[:1], *kinds.values(), *names]), most_photos):
        if (frame := _frame(images, scene, name)).cause:
            return f"The points of {name} {frame.cause}."
        unsure += [] if frame.fits else [name]
    if not unsure:
        return None
    pairs = [pair for pair in _largest_first(scene) if not unreadable.keys() & pair]
    evidence, factor = sampler.examine(_spread(pairs), _PAIRS)
    if factor and len(unsure) == min(len(names), most_photos):
        resolution = "lower" if factor > 1 else "higher"
        return f"They fit once they are scaled by {factor:.2f}: were they found at a {resolution} resolution?"
    if evidence.wrong:
        return (
            f"Only {evidence.aligned / evidence.matches:.0%} of {evidence.matches} sampled verified matches "
            f"could be aligned, and {evidence.by_chance / evidence.matches:.0%} align by chance. Are these "
            "other photos, or were the points found at a higher or lower resolution, or in rotated, cropped "
            "or undistorted copies?"
        )
    if not evidence.clearly_right and all(_many_outside(scene.keypoints[n], images.size(n)) for n in names):
        return "Many points lie outside every photo. Were the photos resized or rotated since?"
    return None


def refuse_other_photos(images: ImageSet, scene: MatchedKeypoints, options: Options, source: object) -> None:
    """Raise if the keypoints do not fit the photos."""
    if images.unreadable(scene.matched_names()) and not options.skip_unreadable:  # the refinement names them
        return
    if cause := frame_mismatch(images, scene, options):
        raise InputError(
            f"{source}: the keypoints do not fit the photos. {cause} "
            "--no-photo-check (check_photos=False) refines them all the same."
        )


def warn_of_mismatch(images: ImageSet, scene: MatchedKeypoints, options: Options, prepared: Prepared) -> bool:
    """Whether the points of the first photo, or their matches, do not fit; the cause is then logged.

    Photos that the check prepares are left in `prepared`, if the aligner of `options` can use them.
    """
    is_shared = options.aligner in ("affine", "learned") and not (options.aligner_settings or options.weights)
    if cause := _mismatch(_Sampler(images, scene, options, prepared if is_shared else {}), most_photos=2):
        log.warning("The points do not fit the photos, and come back as they were given. %s", cause)
    return cause is not None


def without_other_photos(
    result: Result, images: ImageSet, scene: MatchedKeypoints, options: Options
) -> Result:
    """Put back the keypoints of single photos that they do not fit, which the first sample can miss."""
    details = result._details
    graph, counts = details.graph, np.diff(details.graph.edge_starts)
    aligned = np.add.reduceat(details.aligned, graph.edge_starts[:-1], dtype=int) if len(counts) else counts
    best = np.full(len(graph.names), -1.0)
    np.maximum.at(best, graph.pairs[counts >= _FEWEST], (aligned / counts)[counts >= _FEWEST, None])
    suspects: dict[str, list[Pair]] = {
        graph.names[i]: [] for i in np.flatnonzero((best >= 0) & (best < _SUSPICIOUS))
    }
    for pair in _largest_first(scene) if suspects else ():
        for name in suspects.keys() & pair:
            if not images.unreadable(pair):
                suspects[name].append(pair)
    frames = {name: _frame(images, scene, name) for name in suspects}
    others = [
        name
        for name, frame in frames.items()
        if frame.cause
        or (not frame.fits and _Sampler(images, scene, options).examine(suspects[name], 2)[0].wrong)
    ]
    if not others:
        return result
    log.warning("Leaving the keypoints alone in photos that they do not fit: %s", name_some(others))
    keypoints = result.keypoints | {name: scene.keypoints[name].copy() for name in others}
    restored = np.isin(graph.names, others)[graph.node_images]
    shifts, still_aligned = (
        details.shifts * ~restored[:, None],
        details.aligned & ~restored[graph.edges].any(axis=1),
    )
    nodes = np.concatenate(graph.keypoint_nodes)
    distances = np.linalg.norm(shifts[nodes[nodes >= 0]], axis=1)
    return replace(
        result,
        keypoints=keypoints,
        moved=int(np.count_nonzero(distances)),
        median_shift=float(np.median(distances[distances > 0])) if distances.any() else 0.0,
        matches_left_alone=int((~still_aligned).sum()),
        _details=replace(details, shifts=shifts, aligned=still_aligned),
    )


def _largest_first(scene: MatchedKeypoints) -> list[Pair]:
    pairs = [pair for pair, rows in scene.matches.items() if len(rows) >= _FEWEST and pair[0] != pair[1]]
    return sorted(pairs, key=lambda pair: -len(scene.matches[pair]))


def _spread(pairs: list[Pair]) -> Iterator[Pair]:
    """Pairs that share no photo with an earlier one come first."""
    seen: set[str] = set()
    later = []
    for pair in pairs:
        if seen.isdisjoint(pair):
            seen.update(pair)
            yield pair
        else:
            later.append(pair)
    yield from later


def _frame(images: ImageSet, scene: MatchedKeypoints, name: str) -> Frame:
    return find_frame(images.read(name, False, EDGE), images.size(name), scene.keypoints[name])


def _many_outside(points: np.ndarray, size: tuple[int, int]) -> bool:
    return len(points) >= _FEWEST and (points > np.multiply(size, 1.02)).any(axis=1).mean() > 0.1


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
