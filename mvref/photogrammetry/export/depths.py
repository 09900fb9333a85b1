"""The depth maps that came with the photos, on their way into a trainer's dataset."""

from collections.abc import Callable, Mapping

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.geometry.cameras import Camera
from mvref.geometry.depth import SAME_SURFACE
from mvref.io.depth_maps import PNG_RANGE, UNIT, DepthFile, suffix_for
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import name_some
from mvref.photogrammetry.capture.masks import in_photos_frame
from mvref.resolution import rescale_points

_FEWEST_POINTS = 30  # with a depth, from which the maps' scale is judged
_SAME_SCALE, _CONSISTENT = 0.1, 0.03  # of the logarithm of the ratios: their median, and their deviation


class GivenDepths:
    """Reads every map once, to check it and to find the factor that takes it to the dataset's world.

    `seen` gives a photo's camera and the model's points (N, 3) in its frame; `scale` is the new world's.
    """

    def __init__(
        self,
        files: Mapping[str, DepthFile],
        photos: ImageSet,
        seen: Callable[[str], tuple[Camera, np.ndarray]],
        scale: float,
        skip_unreadable: bool,
    ) -> None:
        self.files, self.photos, self.notes = dict(files), photos, list[str]()
        ratios, nearest, furthest = [np.empty(0)], np.inf, 0.0
        for name, file in files.items():
            try:
                depths = self.read(name)
            except InputError as error:
                if file.path.exists() and not skip_unreadable:
                    raise InputError(f"{error}. --skip-unreadable goes on without this depth map.") from error
                del self.files[name]
                continue
            if len(known := depths[depths > 0]):
                # Whole numbers lose nothing in a PNG whose step is no coarser than theirs.
                step = 0 if file.path.suffix.lower() == ".npy" else file.unit
                nearest = min(nearest, max(np.quantile(known, 0.01), PNG_RANGE[0] * (step / UNIT)))
                furthest = max(furthest, known.max())
                ratios.append(_ratios(depths, *seen(name)))
        if lost := [str(file.path) for name, file in files.items() if name not in self.files]:
            self.notes.append(
                f"Left out the depth maps that are missing or unreadable: {name_some(lost, 3)}."
            )
        self.factor = scale * self._fitted_factor(np.log(np.concatenate(ratios)))
        self.suffix = suffix_for(self.factor * nearest, round(self.factor * float(furthest), 4))

    def _fitted_factor(self, ratios: np.ndarray) -> float:
        """Files rarely state their unit, and a model from SfM has a scale of its own. 1 if the maps fit."""
        if len(ratios) < _FEWEST_POINTS or abs(middle := np.median(ratios)) < _SAME_SCALE:
            return 1.0
        factor = 1000.0 ** round(middle / np.log(1000))  # metres where millimetres are expected
        if abs(middle - np.log(factor)) > _SAME_SCALE and np.median(np.abs(ratios - middle)) < _CONSISTENT:
            factor = float(np.exp(middle))
        self.notes.append(
            f"Multiplied the given depths by {factor:.4g}, so that they fit the model's points."
            if factor != 1
            else "The given depths fit the model's points at no single scale, and were not changed."
        )
        return factor

    def read(self, name: str) -> np.ndarray:
        """(h, w), in the frame of the photo's pixels and in the file's scale."""
        file = self.files[name]
        return in_photos_frame(self.photos, name, file.read(), f"the depth map {file.path}")

    def resampled(self, name: str, depths: np.ndarray, lookup: np.ndarray) -> np.ndarray:
        """At the photo's pixels `lookup` (H, W, 2): exact on planes, and nearest at edges and holes."""
        factors = np.divide(depths.shape[::-1], self.photos.size(name)).astype(np.float32)
        x, y = cv2.split(rescale_points(lookup, factors))
        inverse = np.divide(1, depths, out=np.full_like(depths, np.nan), where=depths > 0)
        nearest = cv2.remap(depths, x, y, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE)
        smooth = 1 / cv2.remap(inverse, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return np.float32(self.factor) * np.where(
            abs(smooth - nearest) < SAME_SURFACE * nearest, smooth, nearest
        )


def _ratios(depths: np.ndarray, camera: Camera, points: np.ndarray) -> np.ndarray:
    """Of the depths of `points` to those that the map has where they project."""
    camera = camera.resized(depths.shape[::-1])
    shown = camera.shows(pixels := camera.project(points))
    x, y = np.rint(pixels[shown]).astype(int).T
    return (points[shown, 2] / np.where(depths[y, x] > 0, depths[y, x], np.inf))[depths[y, x] > 0]
