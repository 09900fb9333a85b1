"""From a photo with a rolling shutter to the one that a global shutter would have taken from its pose."""

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from mvref.geometry.cameras import Camera
from mvref.geometry.shutter import PhotoMotion, Shutter

_CELLS = 96  # along the longer edge, in each of which the depth is looked up
_NEIGHBOURS = 5  # points, whose median depth a cell takes


class Straightening:
    """`camera` has the photo's size. `points` (N, 3), in its frame, are those that it sees.

    They give a rough depth, on which the effect of the camera's shift depends. Without any, only its turn
    is undone. The straight photo is described by rays (N, 3) that end at z = 1.
    """

    def __init__(self, camera: Camera, motion: PhotoMotion, points: np.ndarray) -> None:
        self.camera, self._shutter = camera, Shutter.of([camera.size], [motion])
        self._cell, pixels = max(camera.size) / _CELLS, camera.project(points)
        shown = camera.shows(pixels) & (points[:, 2] > 0)
        rows, columns = np.ceil(np.divide(camera.size[::-1], self._cell)).astype(int) + 1
        self._inverse_depths = np.full((rows, columns), 1e-12)
        if shown.any():
            corners = self._cell * np.mgrid[:rows, :columns][::-1].transpose(1, 2, 0)
            ranks = list(range(1, min(_NEIGHBOURS, shown.sum()) + 1))
            nearest = KDTree(pixels[shown]).query(corners, ranks)[1]
            self._inverse_depths = np.median(1 / points[shown, 2][nearest], axis=2)

    def _depths(self, pixels: np.ndarray) -> np.ndarray:
        places = np.nan_to_num(pixels).T[::-1] / self._cell
        return 1 / map_coordinates(self._inverse_depths, places, order=1, mode="nearest")[:, None]

    def project(self, rays: np.ndarray) -> np.ndarray:
        """The pixels (N, 2) of the real photo. It takes the place of `camera.project`."""
        points, image = rays * self._depths(self.camera.project(rays)), np.zeros(len(rays), int)
        return self.camera.project(self._shutter.exposed(image, points, self.camera.project))

    def unproject(self, pixels: np.ndarray) -> np.ndarray:
        """Its inverse, up to the change of the rough depth over the few pixels between the two photos."""
        image = np.zeros(len(pixels), int)
        rays = self._shutter.rays(image, pixels, self.camera.unproject(pixels))
        points = self._shutter.origins(image, pixels) + rays * self._depths(pixels)
        return points / points[:, 2:]
