"""A pair of images with matches and their truth."""

from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
from scipy import ndimage

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest, DepthView, local_geometry, transfer
from mvref.patches.neighbours import local_warps

REACH = 8.0  # pixels; a match that starts further from its truth is wrong, and a nearer one is fixable
_EDGE_STEP = 0.01  # the share by which inverse depth leaves its slope at an edge
_LEAST_KNOWN = 8  # matches with a truth, to tell whether it fits
_MOST_BIAS = 3.0  # pixels by which the images may place the matches off their truth, all alike
_LEAST_SIGNIFICANCE = 4.0  # standard errors by which the images must agree better than chance


@dataclass(frozen=True)
class TruePair:
    """Every match is given to an aligner, wrong ones too. What is not known of a match is NaN."""

    name: str
    group: str  # the kind of difficulty, or the scene
    image0: np.ndarray  # (H, W, 3) uint8 RGB
    image1: np.ndarray
    points0: np.ndarray  # (M, 2)
    points1: np.ndarray  # (M, 2) where the matches start
    truth: np.ndarray  # (M, 2) where `points0` lie in image 1
    shapes: np.ndarray  # (M, 2, 2) the true local maps from image 0 to image 1
    degrees: np.ndarray  # (M,) between the two rays; without cameras, the tilt that the shape implies
    edge_distance: np.ndarray  # (M,) pixels of image 0 to the nearest depth edge

    def errors(self, points1: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points1 - self.truth, axis=1)

    @property
    def fixable(self) -> np.ndarray:
        return self.errors(self.points1) < REACH

    def arrays(self) -> dict[str, np.ndarray]:
        """For a cache; `TruePair(name, group, **arrays)` is the pair again."""
        return {key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)}

    def with_starts(self) -> "TruePair":
        """Without the matches whose start is NaN."""
        kept = np.isfinite(self.points1).all(axis=1)
        columns: dict[str, Any] = {k: v[kept] for k, v in self.arrays().items() if not k.startswith("image")}
        return replace(self, **columns)

    @classmethod
    def from_truth(
        cls, name: str, group: str, images: list[np.ndarray], points: list[np.ndarray], truth: np.ndarray
    ) -> "TruePair":
        """`images` and `points` are those of both sides. The shapes come from the neighbours' truth."""
        known, shapes = np.isfinite(truth).all(axis=1), np.full((len(truth), 2, 2), np.nan)
        shapes[known] = local_warps(points[0][known], truth[known])
        long, short = np.linalg.svd(np.nan_to_num(shapes), compute_uv=False).T
        degrees = np.degrees(np.arccos(short / np.where(long > 0, long, np.nan)))
        return cls(
            name, group, images[0], images[1], points[0], points[1], truth, shapes, degrees, np.nan * long
        )

    @classmethod
    def from_depth(
        cls, name: str, group: str, views: list[DepthView], points: list[np.ndarray], tolerance: float = 0.02
    ) -> "TruePair":
        """A truth is known where the second view's depth agrees to this share."""
        view0, view1 = views
        truth, seen = transfer(view0, view1, points[0], DepthTest(tolerance, relative=True))
        truth[~seen], shapes = np.nan, np.full((len(truth), 2, 2), np.nan)
        for row in np.flatnonzero(seen):
            shapes[row] = local_geometry(view0, view1, points[0][row])[0]
        ray0, ray1 = (view0.lift(points[0]) - view.camera.centre for view in views)
        radians = np.arctan2(np.linalg.norm(np.cross(ray0, ray1), axis=1), (ray0 * ray1).sum(axis=1))
        x, y = points[0].round().clip(0, np.subtract(view0.depth.shape[::-1], 1)).astype(int).T
        geometry = shapes, np.degrees(radians), _edge_distances(view0.depth)[y, x]
        return cls(name, group, view0.image, view1.image, points[0], points[1], truth, *geometry)

    def check(self) -> None:
        """Refuse a truth that does not fit the images: on average, they must correlate best near it."""
        for points, image in ((self.points0, self.image0), (self.points1, self.image1)):
            if not ((points > -REACH) & (points < np.add(image.shape[1::-1], REACH))).all():
                raise InputError(f"some matches lie outside an image of {image.shape[1]} x {image.shape[0]}")
        rows = np.flatnonzero(np.isfinite(self.shapes).all(axis=(1, 2)))
        if len(rows) < _LEAST_KNOWN:
            raise InputError(f"its truth places only {len(rows)} of {len(self.truth)} matches in both images")
        rows, reach = rows[:: len(rows) // 500 + 1], int(REACH)
        grey0, grey1 = (_contrast(image) for image in (self.image0, self.image1))
        windows = crops(grey0, self.points0[rows], np.linalg.pinv(self.shapes[rows]), 21)
        areas = crops(grey1, self.truth[rows], np.eye(2)[None], 21 + 2 * reach)
        scores = np.array(
            [cv2.matchTemplate(*both, cv2.TM_CCOEFF_NORMED) for both in zip(areas, windows, strict=True)]
        )
        y, x = np.unravel_index(scores.mean(axis=0).argmax(), scores.shape[1:])
        gains = scores[:, y, x] - np.median(scores, axis=(1, 2))
        if gains.mean() * np.sqrt(len(rows)) <= _LEAST_SIGNIFICANCE * gains.std():
            raise InputError("its truth does not fit its images, which show different things there")
        if (bias := np.hypot(x - reach, y - reach)) > _MOST_BIAS:
            raise InputError(
                f"its truth does not fit its images, which agree best {bias:.0f} px away from it"
            )


def crops(image: np.ndarray, centres: np.ndarray, axes: np.ndarray, size: int) -> list[np.ndarray]:
    """Square patches, whose point (x, y) from the middle shows `centres + axes @ (x, y)`."""
    axes = np.broadcast_to(axes, (len(centres), 2, 2))
    warps = np.dstack([axes, centres - axes.sum(axis=2) * (size - 1) / 2])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return [cv2.warpAffine(image, warp, (size, size), None, flags, cv2.BORDER_REFLECT) for warp in warps]


def _contrast(image: np.ndarray) -> np.ndarray:
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY).astype(np.float32)
    return cv2.GaussianBlur(grey, (0, 0), 1) - cv2.GaussianBlur(grey, (0, 0), 4)


def _edge_distances(depth: np.ndarray) -> np.ndarray:
    """(H, W) pixels to the nearest depth edge. A hole is an edge only if its sides differ."""
    if not depth.all():
        depth = depth[
            tuple(ndimage.distance_transform_edt(depth == 0, return_distances=False, return_indices=True))
        ]
    inverse = 1 / np.maximum(depth, 1e-12, dtype=np.float32)
    smooth = np.abs(cv2.Laplacian(inverse, -1, borderType=cv2.BORDER_REPLICATE)) < _EDGE_STEP * inverse
    return cv2.distanceTransform(smooth.view(np.uint8), cv2.DIST_L2, 5)
