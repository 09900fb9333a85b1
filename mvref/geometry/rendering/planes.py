"""The renderer's call with a calibration matrix."""

from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.rendering.tracing import Surface, render

__all__ = ["Surface", "render_view"]


def render_view(surfaces: Any, colours: Any, matrix: Any, pose: Any, size: Any, motion: Any = None) -> Any:
    lit = [
        replace(s, texture=cv2.transform(s.texture, np.diag(c)))
        for s, c in zip(surfaces, colours, strict=True)
    ]
    return render(lit, PosedCamera(Camera.from_matrix(matrix, size), pose[:3].copy()), motion)
