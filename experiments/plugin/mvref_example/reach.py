"""An evaluation that needs no files."""

from dataclasses import dataclass

import cv2
import numpy as np
from skimage import data

import mvref


@dataclass
class Reach(mvref.Task):
    """From how far an aligner finds its way back, between a photo and itself."""

    distances: tuple[float, ...] = (2, 4, 6, 8)

    titles = {"reach": "Matches within a pixel (%), by the distance at which they start"}  # noqa: RUF012
    ignores = ("feature", "matcher", "pairs")

    def run(self, context) -> None:
        image = data.camera()
        points = cv2.goodFeaturesToTrack(image, 200, 0.01, 10).reshape(-1, 2).astype(float)
        angles = np.random.default_rng(context.seed).uniform(0, 2 * np.pi, len(points))
        for distance in self.distances:
            starts = points + distance * np.column_stack([np.cos(angles), np.sin(angles)])
            found = mvref.refine_pair(image, image, points, starts, **vars(context.options))
            raw, refined = (np.linalg.norm(ends - points, axis=1) for ends in (starts, found))
            context.compare("reach", f"{distance} px", raw, refined, within_a_pixel, "matches")


def within_a_pixel(errors: np.ndarray) -> dict[str, float]:
    return {"within_1px": 100 * np.mean(errors < 1)}
