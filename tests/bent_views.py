"""Views of a photo with exact truth: turned, scaled, gently bent, and with different gamma."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import cv2
import numpy as np
from skimage.data import astronaut, gravel

from tests.io.samples import Sample

# Degrees, scale and gamma.
POSES = ((0, 1.0, 1.0), (25, 0.8, 0.7), (180, 1.1, 1.4), (-70, 0.92, 1.2))


@dataclass(frozen=True)
class Bend:
    degrees: float
    scale: float
    size: tuple
    photo_size: int

    def to_photo(self, points):
        turn = np.radians(self.degrees)
        rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        centred = (points - np.array(self.size) / 2) @ rotation / self.scale
        wave = np.sin(centred[..., ::-1] * (6 / self.photo_size) + turn)
        return centred + self.photo_size * (0.5 + 0.004 * wave)

    def from_photo(self, wanted):
        points = np.zeros_like(wanted, float)
        inverse = np.linalg.inv(self.to_photo(np.eye(2)) - self.to_photo(np.zeros(2)))
        for _ in range(20):
            points += (wanted - self.to_photo(points)) @ inverse
        return points

    def render(self, photo):
        where = self.to_photo(np.indices(self.size[::-1])[::-1].transpose(1, 2, 0)).astype(np.float32)
        return cv2.remap(photo, where, None, cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REFLECT)


def _photo(side):
    """Enlarging leaves no fine detail, so a second photo, tiled, supplies some."""
    large = cv2.resize(
        cv2.cvtColor(astronaut(), cv2.COLOR_RGB2GRAY), (side, side), interpolation=cv2.INTER_CUBIC
    )
    if side == 512:
        return large
    return cv2.addWeighted(large, 0.7, np.pad(gravel(), (0, side - 512), mode="reflect"), 0.3, 0)


@cache
def bent_views(side, sizes):
    """A `Sample` with 1.5 px of noise and 5% wrong matches, and each view's `Bend`."""
    rng, photo = np.random.default_rng(1), _photo(side)
    corners = cv2.goodFeaturesToTrack(photo, 1000, 0.005, side / 60)[:, 0].astype(float)
    corners = corners[np.linalg.norm(corners - side / 2, axis=1) < 0.4 * side][:300]
    images, keypoints, bends = {}, {}, {}
    for view, ((degrees, scale, gamma), size) in enumerate(zip(POSES, sizes, strict=True)):
        bend = bends[f"{view}.png"] = Bend(degrees, scale, size, side)
        images[f"{view}.png"] = (255 * (bend.render(photo) / 255) ** gamma).round().astype(np.uint8)
        keypoints[f"{view}.png"] = (bend.from_photo(corners) + rng.normal(0, 1.5, corners.shape)).astype(
            np.float32
        )
    matches = {}
    for pair in combinations(images, 2):
        rows = matches[pair] = np.tile(np.arange(len(corners))[:, None], 2)
        wrong = rng.choice(len(rows), len(rows) // 20, replace=False)
        rows[wrong, 1] = np.roll(wrong, 1)
    return Sample(images, keypoints, matches), bends


def disagreements(keypoints, bends):
    """The distance between each two views of each point, in pixels of the photo."""
    back = [bends[name].to_photo(points) for name, points in keypoints.items()]
    return np.concatenate([np.linalg.norm(a - b, axis=1) for a, b in combinations(back, 2)])
