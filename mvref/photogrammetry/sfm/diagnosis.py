"""Why photos make no model or are left out of it, in the terms of who took them."""

import posixpath
from collections.abc import Sequence

import cv2
import numpy as np

from mvref.colmap_api import pycolmap
from mvref.graph import Pair
from mvref.io.colmap.model import posed_images
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import name_some
from mvref.matching.pairs import FIRM
from mvref.matching.two_view import only_rotated
from mvref.photogrammetry.sfm.view_graph import ViewGraph
from mvref.resolution import reduce_image

BLUR = "blur"
TEXTURE = "too little texture"
OVERLAP = "too little overlap"
PARALLAX = "no parallax"
CONFLICT = "matches that no cameras explain"
ADVICE = {
    BLUR: "Move more slowly, or add light.",
    TEXTURE: "Keep things with detail in view; plain walls, sky and water give nothing to match.",
    OVERLAP: "Add photos in between, so that each part of the scene is in three.",
    PARALLAX: "The camera only turned or stood still, as for a panorama; take photos from several places.",
    CONFLICT: "Mask what moves through the scene, and step sideways as well as ahead.",
}
_WELL_MATCHED = 4  # firm pairs of a photo
_FEW_KEYPOINTS = 100
_FAINT_EDGES = 1.5  # grey levels per pixel
_BLURRED = 0.8  # the share of their steepness that edges keep under a blur of 2 px, if they had one of 2.7
_MOVED_SHARE = 0.03  # of the photos; wrong matches can make this many seem to have moved
_LOOSE_ROTATION = 5.0  # times the usual error, which leaves room for an unknown distortion


def camera_only_turned(graph: ViewGraph, photos: ImageSet) -> bool:
    """Whether the photos overlap, and were all taken from one place."""
    firm = sorted(
        (pair for pair, count in graph.counts.items() if count >= FIRM), key=lambda p: len(graph.matches[p])
    )
    moved: set[str] = set()
    for pair in firm:  # those with the fewest matches are the furthest apart
        if not _only_rotated(graph, photos, pair, 1.0):
            moved.update(pair)
            if len(moved) > _MOVED_SHARE * len(graph.keypoints):
                return False
    return bool(firm)


def why_unplaced(
    graph: ViewGraph, photos: ImageSet, models: Sequence[pycolmap.Reconstruction]
) -> dict[str, str]:
    """A cause for each photo that is not in the first model."""
    homes = {name: index for index in reversed(range(len(models))) for name in posed_images(models[index])}
    pairs_of: dict[str, list[Pair]] = {name: [] for name in graph.keypoints}
    for pair in sorted(graph.matches, key=lambda pair: -len(graph.matches[pair])):
        for name in pair:
            pairs_of[name].append(pair)

    def cause(name: str) -> str:
        if name in homes:
            return f"{OVERLAP} with the largest model; in sparse/{homes[name]}"
        firm = [pair for pair in pairs_of[name] if len(graph.matches[pair]) >= FIRM]
        # A rig's cameras differ in direction, so only each one's other photos tell whether it moved.
        firm = [pair for pair in firm if len({posixpath.dirname(each) for each in pair}) == 1] or firm
        if firm and all(_only_rotated(graph, photos, pair, _LOOSE_ROTATION) for pair in firm[-5:]):
            return PARALLAX
        if not models and len(firm) >= _WELL_MATCHED:
            return CONFLICT
        return _flaw(photos.read(name, color=False), len(graph.keypoints[name])) or OVERLAP

    return {name: cause(name) for name in sorted(graph.keypoints) if homes.get(name) != 0}


def explain(unplaced: dict[str, str]) -> list[str]:
    """A line for each cause, with its photos and what helps."""
    lines = []
    for cause in dict.fromkeys(unplaced.values()):
        names = [name for name, found in unplaced.items() if found == cause]
        advice = next((text for kind, text in ADVICE.items() if cause.startswith(kind)), "")
        lines.append(f"  {cause}: {name_some(names)}. {advice}".rstrip())
    return lines


def _only_rotated(graph: ViewGraph, photos: ImageSet, pair: Pair, tolerance: float) -> bool:
    points0, points1 = (points[:: max(1, len(points) // 200)] for points in graph.points(pair))
    return only_rotated(points0, points1, photos.size(pair[0]), photos.size(pair[1]), tolerance)


def _flaw(grey: np.ndarray, keypoints: int) -> str | None:
    def steepest_edges(image: np.ndarray) -> float:
        return float(np.quantile(np.hypot(*np.gradient(image)), 0.995))

    if min(grey.shape) < 32:
        return TEXTURE
    image = reduce_image(grey, 1024).astype(np.float32)
    softened = steepest_edges(cv2.GaussianBlur(image, (0, 0), 2))
    if softened < _FAINT_EDGES:
        return TEXTURE
    if softened > _BLURRED * steepest_edges(image) or _is_streaked(image):
        return BLUR
    return TEXTURE if keypoints < _FEW_KEYPOINTS else None


def _is_streaked(image: np.ndarray) -> bool:
    """Whether fine detail is all but missing in one direction, as when the camera shook."""
    detail = image - cv2.GaussianBlur(image, (0, 0), 3)
    gradients = np.reshape(np.gradient(cv2.GaussianBlur(detail, (0, 0), 0.8)), (2, -1))
    weakest, strongest = np.linalg.eigvalsh(gradients @ gradients.T)
    return bool(weakest < 0.12 * strongest)
