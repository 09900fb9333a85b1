"""Resampling a photo into a pinhole camera whose principal point is exactly central."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from mvref.geometry.cameras import PIXEL_CENTRE, Camera
from mvref.photogrammetry.geometry.straightening import Straightening
from mvref.resolution import Size

_MOST_GROWTH = 1.25  # of each edge; a fisheye's whole view would need a picture without end
_LEAST_EDGE = 8
_GRID_STEP = 4  # pixels between those at which the lens is evaluated; the rest are interpolated


@dataclass(frozen=True)
class Undistortion:
    source: Camera
    target: Camera  # PINHOLE, with the source's focal lengths
    straightening: Straightening | None = None  # of the one photo that this is for, if its shutter rolled

    @classmethod
    def of(cls, source: Camera, multiple: int = 1) -> "Undistortion":
        """The widest view that has no blank pixel. Raises ValueError if the lens has none.

        `multiple` divides the edges of a photo that has to be resampled.
        """
        if "EQUIRECTANGULAR" in source.model:
            raise ValueError("a 360-degree photo has no pinhole view")
        focal, size = source.matrix.diagonal()[:2], np.array(source.size)
        rays = source.unproject(_border(source.size).reshape(-1, 2))[:, :2].reshape(2, 2, -1, 2)
        reach = np.nan_to_num(np.abs([rays[0, ..., 0], rays[1, ..., 1]]), nan=np.inf).min(axis=(1, 2))
        edges = np.floor(np.minimum(2 * focal * reach + 1e-6, _MOST_GROWTH * size))
        while edges.min() >= min(_LEAST_EDGE, size.min()):
            if (undistortion := cls._with_edges(source, edges))._is_filled():
                if undistortion.changes_nothing or edges.min() < multiple:
                    return undistortion
                return cls._with_edges(source, edges - edges % multiple)
            edges = np.floor(0.99 * edges)
        raise ValueError("its principal point is outside the photo, or its distortion cannot be undone")

    def with_room_for(self, straightenings: Iterable[Straightening], multiple: int) -> "Undistortion":
        """Cropped until none of these photos would show a blank pixel. `multiple` divides the new edges."""
        cropped, edges = self, np.array(self.target.size) // multiple * multiple
        for straightening in straightenings:
            while not replace(
                cropped := self._with_edges(self.source, edges), straightening=straightening
            )._fits():
                edges -= multiple
                if (2 * edges < self.target.size).any():
                    raise ValueError("its rolling shutter moved it by a quarter of its size")
        return cropped

    @classmethod
    def _with_edges(cls, source: Camera, edges: np.ndarray) -> "Undistortion":
        (width, height), focal = edges.astype(int).tolist(), source.matrix.diagonal()[:2].tolist()
        return cls(source, Camera("PINHOLE", (width, height), (*focal, width / 2, height / 2)))

    def _fits(self) -> bool:
        """Whether the target's border is inside the source."""
        found = self._to_source(_border(self.target.size).reshape(-1, 2))
        return bool(((found > -1) & (found < self.source.size)).all())

    def _is_filled(self) -> bool:
        """Whether that border is also short of where a polynomial folds back."""
        border = _border(self.target.size).reshape(-1, 2)
        return self._fits() and bool((np.abs(self.move(self._to_source(border)) - border) < 0.5).all())

    @cached_property
    def changes_nothing(self) -> bool:
        if self.straightening or self.source.size != self.target.size:
            return False
        pixels = np.concatenate([scale * _border(self.target.size).reshape(-1, 2) for scale in (1, 0.6)])
        return bool(np.abs(self._to_source(pixels) - pixels).max() < 1e-3)

    def _to_source(self, pixels: np.ndarray) -> np.ndarray:
        return (self.straightening or self.source).project(self.target.unproject(pixels))

    def move(self, pixels: np.ndarray) -> np.ndarray:
        """Pixels (N, 2) of the source as those of the target."""
        return self.target.project((self.straightening or self.source).unproject(pixels))

    def lookup(self) -> np.ndarray:
        """(H, W, 2): the source's pixel for each of the target's, as `cv2.remap` takes it."""
        width, height = self.target.size
        # Enlarging puts each sample in the middle of its block. A ring of spare blocks is cut off afterwards.
        xs, ys = (
            (np.arange(-1, edge // _GRID_STEP + 2) + 0.5) * _GRID_STEP - 0.5 for edge in (width, height)
        )
        grid = np.stack(np.meshgrid(xs, ys), axis=-1)
        coarse = self._to_source(grid.reshape(-1, 2)).reshape(grid.shape).astype(np.float32)
        fine = cv2.resize(coarse, None, fx=_GRID_STEP, fy=_GRID_STEP, interpolation=cv2.INTER_LINEAR)
        return fine[_GRID_STEP : _GRID_STEP + height, _GRID_STEP : _GRID_STEP + width].copy()


def _border(size: Size, samples: int = 65) -> np.ndarray:
    """(2, 2, samples, 2): pixels along the left and right, then the top and bottom edges of a picture."""
    along = np.linspace(0, 1, samples)
    upright = np.array([np.column_stack([np.full(samples, side), along]) for side in (0, 1)])
    return np.array([upright, upright[..., ::-1]]) * size - PIXEL_CENTRE
