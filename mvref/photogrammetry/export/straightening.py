"""From a photo with a rolling shutter to the one that a global shutter would have taken from its pose."""

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from mvref.geometry.cameras import Camera
from mvref.geometry.shutter import PhotoMotion, Shutter

_CELLS = 96  # along the longer edge, in each of which the depth is looked up
_NEIGHBOURS = 5  # points, whose median depth a cell takes


class Straightening:
    """It stands in for `camera`, which has the photo's size, as the camera of the straight photo.

    `points` (N, 3), in its frame, give a rough depth, on which the effect of its translation depends. Without
    any, only its rotation is undone.
    """

    def __init__(self, camera: Camera, motion: PhotoMotion, points: np.ndarray) -> None:
        self.camera, self._shutter = camera, Shutter.of([camera.size], [motion])
        self._cell, pixels = max(camera.size) / _CELLS, camera.project(points)
        rows, columns = np.ceil(np.divide(camera.size[::-1], self._cell)).astype(int) + 1
        self._inverse_depths = np.full((rows, columns), 1e-12)
        if (shown := camera.shows(pixels)).any():
            corners = self._cell * np.mgrid[:rows, :columns][::-1].transpose(1, 2, 0)
            ranks = list(range(1, min(_NEIGHBOURS, shown.sum()) + 1))
            nearest = KDTree(pixels[shown]).query(corners, ranks)[1]
            self._inverse_depths = np.median(1 / camera.depths(points[shown])[nearest], axis=2)

    def _at_depths(self, rays: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        places = np.nan_to_num(pixels).T[::-1] / self._cell
        inverse = map_coordinates(self._inverse_depths, places, order=1, mode="nearest")
        return rays / (inverse * self.camera.depths(rays))[:, None]

    def project(self, rays: np.ndarray) -> np.ndarray:
        """The pixels (N, 2) of the real photo that show these directions."""
        points, image = self._at_depths(rays, self.camera.project(rays)), np.zeros(len(rays), int)
        return self.camera.project(self._shutter.exposed(image, points, self.camera.project))

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        """Its inverse, up to their lengths and to the change of the rough depth over a few pixels."""
        image = np.zeros(len(pixels), int)
        rays = self._shutter.rays(image, pixels, self.camera.rays(pixels))
        return self._shutter.origins(image, pixels) + self._at_depths(rays, pixels)
