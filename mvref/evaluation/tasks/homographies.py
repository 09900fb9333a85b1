"""Unfiltered matches on HPatches with their raw and refined errors, for the two tasks that use them."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.sequences import PROTOCOL_SIZE, Sequence, find_sequences, read_sequence
from mvref.evaluation.metrics.curves import transfer_errors
from mvref.evaluation.metrics.two_view import homography_error
from mvref.features import Matches
from mvref.resolution import Size

_LEAST_SUPPORT = 50  # matches that agree on a homography, so that it is no accident
_TRUTH_PX = 8.0  # HPatches' own homographies are a few pixels off at worst


@dataclass(frozen=True)
class ScoredPair:
    features: float  # the mean over its sequence's images
    matches: Matches
    homography: np.ndarray  # the true one
    sizes: tuple[Size, Size]
    points0: np.ndarray  # (M, 2)
    points1: dict[str, np.ndarray]  # by variant
    seed: int

    @cached_property
    def corner_errors(self) -> list[float]:
        """By variant: that of the homography that RANSAC finds."""
        return [
            homography_error(self.homography, self.points0, points, self.sizes, self.seed)
            for points in self.points1.values()
        ]

    @cached_property
    def errors(self) -> dict[str, np.ndarray]:
        """By variant: (M,) pixels of the second image."""
        return {
            name: transfer_errors(self.homography, self.points0, own) for name, own in self.points1.items()
        }


def score_sequences(context: Context) -> dict[str, list[ScoredPair]]:
    folders = find_sequences(context.data_root)
    scored = dict(context.each(folders, read_sequence, lambda sequence: _score(context, sequence)))
    if len(scored) != PROTOCOL_SIZE:
        context.outcome.notes.append(
            f"Sequences: {len(scored)}. Not comparable with the paper, which has {PROTOCOL_SIZE}."
        )
    return scored


def published_as(sequences: Collection[str]) -> str | None:
    return "HPatches" if len(sequences) == PROTOCOL_SIZE else None


def _score(context: Context, sequence: Sequence) -> list[ScoredPair]:
    images, pairs = sequence.images, [("1", k) for k in sequence.homographies]
    keypoints, _, found = context.correspond(images, sequence.folder, pairs, filtered=False)
    context.note_absent(sequence.folder.name, pairs, found)
    count = float(np.mean([len(points) for points in keypoints.values()]))
    scored = []
    for pair in pairs:
        matches = found.get(pair, Matches.none())
        points0, points1 = (keypoints[name][rows] for name, rows in zip(pair, matches.indices.T, strict=True))
        _check_homography(sequence, pair[1], points0, points1)
        variants = context.variants(points1, context.locate(images, pair, points0, points1))
        sizes = images.size(pair[0]), images.size(pair[1])
        scored.append(
            ScoredPair(count, matches, sequence.homographies[pair[1]], sizes, points0, variants, context.seed)
        )
    return scored


def _check_homography(sequence: Sequence, name: str, points0: np.ndarray, points1: np.ndarray) -> None:
    """Refuse a homography that explains few of the matches when another explains many."""
    explained = int((transfer_errors(sequence.homographies[name], points0, points1) < _TRUTH_PX).sum())
    if len(points0) < max(_LEAST_SUPPORT, 4 * explained):
        return
    support = int(np.count_nonzero(cv2.findHomography(points0, points1, cv2.USAC_DEFAULT, 3.0)[1]))
    if support >= max(_LEAST_SUPPORT, 4 * explained, len(points0) / 5):
        raise InputError(
            f"{sequence.folder / f'H_1_{name}'} does not fit its images: it explains {explained} matches, "
            f"and another homography explains {support}. Were the images resized or cropped?"
        )
