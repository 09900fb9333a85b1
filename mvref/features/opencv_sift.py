"""OpenCV's SIFT (Lowe, IJCV 2004), with RootSIFT descriptors that match COLMAP's.

`mvref reconstruct` uses this one: it keeps the strongest keypoints, not the largest, and runs on threads.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from mvref.features.base import Feature, Features
from mvref.io.scene import similarity_shapes


@dataclass(kw_only=True)
class OpenCVSift(Feature):
    contrast_threshold: float
    max_keypoints: int

    def detect(self, image: np.ndarray) -> Features:
        # OpenCV doubles the image first. Without the precise upscale, that shifts keypoints by 0.25 px.
        sift = cv2.SIFT.create(
            self.max_keypoints, contrastThreshold=self.contrast_threshold, enable_precise_upscale=True
        )
        found, descriptors = sift.detectAndCompute(image, None)
        if not found:
            return Features(np.empty((0, 2)), np.empty((0, 128)), np.empty(0), np.empty((0, 2, 2)))
        rows = np.array([(*k.pt, k.size, k.angle, k.response) for k in found])
        order = np.lexsort(rows.T)[::-1]  # the strongest first, whatever order OpenCV's threads gave
        x, y, diameters, degrees, responses = rows[order].T
        shapes = similarity_shapes(diameters / 2, np.radians(degrees))
        return Features(np.column_stack([x, y]), np.sqrt(descriptors[order]), responses, shapes)
