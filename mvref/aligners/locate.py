"""Locating points of one image in another, with the first side fixed."""

from typing import Any

import numpy as np

from mvref.aligners.base import Aligner, PairMatches
from mvref.io.images.pixels import to_uint8
from mvref.resolution import reduction, rescale_points


def locate_points(
    aligner: Aligner[Any], image0: np.ndarray, image1: np.ndarray, points0: np.ndarray, points1: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move each of `points1` to where its point of image 0 lies. Returns them, and their confidences."""
    options = aligner.options
    refined, confidence = np.array(points1, np.float64), np.zeros(len(points1))
    usable = np.flatnonzero(np.isfinite(points0).all(axis=1) & np.isfinite(points1).all(axis=1))
    if len(usable):
        factors0, factors1 = (reduction((i.shape[1], i.shape[0]), options.max_edge) for i in (image0, image1))
        views = (aligner.prepare(to_uint8(image, aligner.color)) for image in (image0, image1))
        matches = PairMatches(
            rescale_points(points0[usable].astype(np.float64), factors0),
            rescale_points(refined[usable], factors1),
        )
        offsets, trust = aligner.locate(next(views), next(views), matches)
        found = (trust > 0) & np.isfinite(offsets).all(axis=1)
        refined[usable[found]] += np.clip(offsets[found], -options.max_shift, options.max_shift) / factors1
        confidence[usable[found]] = trust[found]
    return refined, confidence
