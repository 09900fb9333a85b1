"""Locating points of one image in another, with the first side fixed."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mvref.aligners.base import Aligner, PairMatches, Sized
from mvref.flow import LEAST_VARIANCE, detector_variance
from mvref.io.images.pixels import to_uint8
from mvref.resolution import reduction, rescale_points

_LEAST_QUERY_VARIANCE = 0.25  # of the detector, in squared working pixels
_PRIOR_SHARE = 0.1  # of the detector's information, since the covariances of flows are pessimistic


class PreparedImage(NamedTuple):
    view: Sized
    factors: np.ndarray  # (x, y), from the image's pixels to working pixels


class Observations(NamedTuple):
    """Where one reference image shows some of the points that are sought in a query."""

    image: PreparedImage
    points: np.ndarray  # (V, 2) in that image
    rows: np.ndarray  # (V,) which of the query's points each is
    weights: np.ndarray  # (V,) at most 1


def prepare_image(aligner: Aligner[Any], image: np.ndarray | PreparedImage) -> PreparedImage:
    if isinstance(image, PreparedImage):
        return image
    factors = reduction((image.shape[1], image.shape[0]), aligner.options.max_edge)
    return PreparedImage(aligner.prepare(to_uint8(image, aligner.color)), factors)


def locate_points(
    aligner: Aligner[Any],
    image0: np.ndarray | PreparedImage,
    image1: np.ndarray | PreparedImage,
    points0: np.ndarray,
    points1: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Move each of `points1` to where its point of image 0 lies. Returns them, and their confidences."""
    refined, confidence = np.array(points1, np.float64), np.zeros(len(points1))
    if not len(refined):
        return refined, confidence
    source, target = prepare_image(aligner, image0), prepare_image(aligner, image1)
    usable, matches = _working_matches(source, target, points0, refined)
    if len(usable):
        offsets, trust = aligner.locate(source.view, target.view, matches)
        found = (trust > 0) & np.isfinite(offsets).all(axis=1)
        refined[usable[found]] += _bounded(aligner, offsets[found]) / target.factors
        confidence[usable[found]] = trust[found]
    return refined, confidence


def locate_in_query(
    aligner: Aligner[Any], query: PreparedImage, points: np.ndarray, references: Iterable[Observations]
) -> np.ndarray:
    """Move (K, 2) points of the query to the mean of where the references put them, by their information.

    The detector's position counts too, so a point stays put in a direction that no patch fixes.
    """
    information, weighted_offsets = np.zeros((len(points), 2, 2)), np.zeros((len(points), 2, 1))
    errors = [np.empty((0, 2))]
    for reference in references:
        usable, matches = _working_matches(reference.image, query, reference.points, points[reference.rows])
        if not len(usable):
            continue
        rows = reference.rows[usable]
        offsets, rated = aligner.locate_with_information(reference.image.view, query.view, matches)
        found = (rated[:, 0] > 0) & np.isfinite(offsets).all(axis=1)
        matrices = (rated * reference.weights[usable, None])[found][:, [[0, 1], [1, 2]]]
        errors.append(_bounded(aligner, offsets[found]))
        np.add.at(information, rows[found], matrices)
        np.add.at(weighted_offsets, rows[found], matrices @ errors[-1][:, :, None])
    variance = max(detector_variance(np.concatenate(errors)), _LEAST_QUERY_VARIANCE)
    prior = _PRIOR_SHARE * LEAST_VARIANCE / variance
    shifts = np.linalg.solve(information + prior * np.eye(2), weighted_offsets)[:, :, 0]
    return points + _bounded(aligner, shifts) / query.factors


def _working_matches(
    source: PreparedImage, target: PreparedImage, points0: np.ndarray, points1: np.ndarray
) -> tuple[np.ndarray, PairMatches]:
    """The rows that are finite, and those matches in working pixels."""
    rows = np.flatnonzero(np.isfinite(points0).all(axis=1) & np.isfinite(points1).all(axis=1))
    points0, points1 = points0[rows].astype(np.float64), points1[rows].astype(np.float64)
    return rows, PairMatches(rescale_points(points0, source.factors), rescale_points(points1, target.factors))


def _bounded(aligner: Aligner[Any], offsets: np.ndarray) -> np.ndarray:
    return np.clip(offsets, -aligner.options.max_shift, aligner.options.max_shift)
