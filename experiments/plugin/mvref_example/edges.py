"""The default aligner with other features."""

import cv2
import numpy as np

import mvref


class Edges(mvref.AffineAligner):
    """Aligns the strength of edges beside the grey levels. A reversed contrast leaves it the same."""

    channels = 2

    def features(self, grey: np.ndarray) -> np.ndarray:
        smooth = cv2.GaussianBlur(grey, (0, 0), 0.8)
        strength = np.hypot(*np.gradient(smooth))
        return np.concatenate([super().features(grey), super().features(np.minimum(4 * strength, 255))])
