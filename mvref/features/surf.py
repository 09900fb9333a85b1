"""SURF (Bay et al., ECCV 2006): OpenCV's where it was built with it, and else on mahotas's detector."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from mahotas.features import surf

from mvref.features.base import Feature, Features, similarity_shapes
from mvref.features.surf_descriptor import describe

# OpenCV divides a box filter by the area of one lobe and mahotas by that of the whole filter, about 4.5
# times as much. The determinant of the Hessian holds that factor twice.
MAHOTAS_RESPONSE = 1 / 4.5**2
NO_CAP = 1_000_000


@dataclass(kw_only=True)
class Surf(Feature):
    hessian_threshold: float  # on OpenCV's scale

    libraries = ("mahotas",)

    def detect(self, image: np.ndarray) -> Features:
        if detector := self._opencv():
            found, descriptors = detector.detectAndCompute(image, None)
            rows = np.array([(*k.pt, k.response, k.size / 2, k.angle) for k in found]).reshape(-1, 5)
            shapes = similarity_shapes(rows[:, 3], np.radians(rows[:, 4]))
            return Features(rows[:, :2], descriptors if found else np.empty((0, 128)), rows[:, 2], shapes)
        threshold = self.hessian_threshold * MAHOTAS_RESPONSE
        rows = surf.interest_points(image, threshold=threshold, max_points=NO_CAP).reshape(-1, 5)
        rows = rows[np.isfinite(rows).all(axis=1)]  # y, x, scale, score, sign
        points, scales = rows[:, 1::-1], rows[:, 2]
        angles, descriptors = describe(image, points, scales)
        return Features(points, descriptors, rows[:, 3], similarity_shapes(scales, angles))

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"opencv": cv2.__version__ if self._opencv() else None}

    def _opencv(self) -> Any:
        opencv: Any = cv2
        try:
            return opencv.xfeatures2d.SURF_create(hessianThreshold=self.hessian_threshold, extended=True)
        except (AttributeError, cv2.error):
            return None
