"""The depth maps that came with the photos, on their way into a trainer's dataset."""

from collections.abc import Callable, Mapping

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.geometry.cameras import Camera
from mvref.geometry.depth import SAME_SURFACE
from mvref.io.depth_maps import FLOAT_EDGE, PNG_RANGE, UNIT, DepthFile, suffix_for
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import name_some
from mvref.photogrammetry.capture.masks import in_photos_frame
from mvref.photogrammetry.export.views import View
from mvref.resolution import rescale_points

_FEWEST_POINTS = 30  # with a depth, from which the maps' scale is judged
_SAME_SCALE, _CONSISTENT = 0.1, 0.03  # of the logarithm of the ratios: their median, and their deviation


class GivenDepths:
    """Reads every map once, to check it and to find the factor that takes it to the dataset's world.

    `seen` gives a photo's camera and the model's points (N, 3) in its frame; `scale` is the new world's.
    A 360-degree photo's depths are distances along its rays, and so are a fisheye's if the points say so.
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
        ratios, nearest, furthest = [np.empty((2, 0))], np.inf, 0.0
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
        by_z, by_ray = logs = np.log(np.hstack(ratios))
        spreads = np.diff(np.quantile(logs, (0.25, 0.75), axis=1), axis=0)[0] if len(by_z) else (0, 0)
        self._along_rays = spreads[1] < spreads[0]
        self.factor = scale * self._fitted_factor(by_ray if self._along_rays else by_z)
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

    def of_view(self, depths: np.ndarray | None, view: View, lookup: np.ndarray) -> tuple[np.ndarray, int]:
        """A view's z from its photo's map, exact on planes and nearest at edges; and the edge to store."""
        if depths is None:
            return np.zeros((1, 1), np.float32), FLOAT_EDGE
        x, y = cv2.split(
            rescale_points(lookup, np.divide(depths.shape[::-1], view.source.size, dtype=np.float32))
        )
        inverse = np.divide(1, depths, out=np.full_like(depths, np.nan), where=depths > 0)
        nearest = cv2.remap(depths, x, y, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE)
        smooth = 1 / cv2.remap(inverse, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        found = np.float32(self.factor) * np.where(
            abs(smooth - nearest) < SAME_SURFACE * nearest, smooth, nearest
        )
        if not view.source.is_perspective:
            rays = view.camera.rays(np.indices(found.shape)[::-1].reshape(2, -1).T) @ view.rotation
            is_distance = view.source.is_spherical or self._along_rays
            lengths = (
                np.linalg.norm(rays, axis=1) if is_distance else np.where(rays[:, 2] > 0, rays[:, 2], np.inf)
            )
            found /= lengths.reshape(found.shape)
        return found, max(FLOAT_EDGE, *depths.shape)


def _ratios(depths: np.ndarray, camera: Camera, points: np.ndarray) -> np.ndarray:
    """(2, N): the points' z and their `Camera.depths`, over the map's depths where they project."""
    camera = camera.resized(depths.shape[::-1])
    shown = camera.shows(pixels := camera.project(points)) & (points[:, 2] > 0)
    x, y = np.rint(pixels[shown]).astype(int).T
    points, given = points[shown][depths[y, x] > 0], depths[y, x][depths[y, x] > 0]
    return (
        np.array([camera.depths(points) if camera.is_spherical else points[:, 2], camera.depths(points)])
        / given
    )
