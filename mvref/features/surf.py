"""SURF (Bay et al., ECCV 2006): OpenCV's where it was built with it, as in the paper, and else our own.

No OpenCV wheel has SURF. mahotas's moves a keypoint away from its sub-pixel peak, which would make the raw
baseline worse than SURF is.
"""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from mvref.features import surf_descriptor, surf_detector
from mvref.features.base import Feature, Features
from mvref.io.scene import similarity_shapes


@dataclass(kw_only=True)
class Surf(Feature):
    hessian_threshold: float

    def detect(self, image: np.ndarray) -> Features:
        if detector := self._opencv():
            found, descriptors = detector.detectAndCompute(image, None)
            rows = np.array([(*k.pt, k.response, k.size / 2, k.angle) for k in found]).reshape(-1, 5)
            shapes = similarity_shapes(rows[:, 3], np.radians(rows[:, 4]))
            return Features(rows[:, :2], descriptors if found else np.empty((0, 128)), rows[:, 2], shapes)
        integral = cv2.integral(image, sdepth=cv2.CV_64F)
        rows = surf_detector.detect(integral, self.hessian_threshold)
        angles, descriptors = surf_descriptor.describe(integral, rows[:, :2], rows[:, 2])
        return Features(rows[:, :2], descriptors, rows[:, 3], similarity_shapes(rows[:, 2], angles))

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"opencv": cv2.__version__ if self._opencv() else None}

    def _opencv(self) -> Any:
        opencv: Any = cv2
        try:
            return opencv.xfeatures2d.SURF_create(hessianThreshold=self.hessian_threshold, extended=True)
        except (AttributeError, cv2.error):
            return None
