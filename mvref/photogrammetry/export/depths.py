"""A dataset's depth maps: those that came with the photos, and those of stereo, with a dense cloud."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera
from mvref.geometry.depth import SAME_SURFACE
from mvref.io import depth_maps
from mvref.io.colmap.model import build_model, posed_cameras, records_of
from mvref.io.colmap.model_records import PointRecords
from mvref.io.depth_maps import FLOAT_EDGE, PNG, PNG_RANGE, UNIT, DepthFile, resized, suffix_for
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import name_some
from mvref.options import Options
from mvref.photogrammetry.capture.masks import in_photos_frame
from mvref.photogrammetry.export.views import View
from mvref.photogrammetry.stereo.depth import EDGE, DepthMaps, enlarged, fused
from mvref.resolution import reduced_size, rescale_points
from mvref.threads import Threads

_FEW = 0.05  # of a photo's pixels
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
            self.notes.append(f"Left out the missing or unreadable depth maps: {name_some(lost, 3)}.")
        if self.files:
            self.notes.append(f"Carried over the depth maps of {len(self.files):,} photos.")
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
        scale = np.divide(depths.shape[::-1], view.source.size, dtype=np.float32)
        x, y = cv2.split(rescale_points(lookup, scale))
        inverse = np.divide(1, depths, out=np.full_like(depths, np.nan), where=depths > 0)
        nearest = cv2.remap(depths, x, y, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE)
        smooth = 1 / cv2.remap(inverse, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        is_smooth = abs(smooth - nearest) < SAME_SURFACE * nearest
        found = np.float32(self.factor) * np.where(is_smooth, smooth, nearest)
        if not view.source.is_perspective:
            rays = view.camera.rays(np.indices(found.shape)[::-1].reshape(2, -1).T) @ view.rotation
            is_distance = view.source.is_spherical or self._along_rays
            ahead = np.where(rays[:, 2] > 0, rays[:, 2], np.inf)
            found /= (np.linalg.norm(rays, axis=1) if is_distance else ahead).reshape(found.shape)
        return found, max(FLOAT_EDGE, *depths.shape)


def _ratios(depths: np.ndarray, camera: Camera, points: np.ndarray) -> np.ndarray:
    """(2, N): the points' z and their `Camera.depths`, over the map's depths where they project."""
    camera = camera.resized(depths.shape[::-1])
    shown = camera.shows(pixels := camera.project(points)) & (points[:, 2] > 0)
    x, y = np.rint(pixels[shown]).astype(int).T
    points, given = points[shown][depths[y, x] > 0], depths[y, x][depths[y, x] > 0]
    along = camera.depths(points)
    return np.array([along if camera.is_spherical else points[:, 2], along]) / given


def add_stereo(
    model: pycolmap.Reconstruction, folder: Path, suffix: str, factors: Sequence[int], options: Options
) -> tuple[pycolmap.Reconstruction, str, list[str]]:
    """Write a dataset's depth maps, or fill those of that `suffix`, if it has any.

    Returns the model with a dense cloud beside its points, the maps' suffix, and sentences.
    """
    records, posed = records_of(model), posed_cameras(model)
    names, cameras = list(posed), list(posed.values())
    seen = {image.name: records.points.observed_by(image) for image in records.images}
    depths = np.concatenate([posed[name].to_camera(seen[name])[:, 2] for name in names])
    if len(names) < 2 or not len(depths):
        return model, suffix, ["Stereo found no depth: it needs two photos, and points that they see."]
    suffix = suffix or suffix_for(*np.quantile(depths, (0.01, 0.99)) * (0.8, 1.5))
    photos = ImageSet.in_folder(folder / "images", names)

    def read(image: int) -> tuple[np.ndarray, np.ndarray | None]:
        return photos.read(names[image], True, 2 * EDGE), photos.opaque(names[image])

    def write(image: int) -> tuple[float, np.ndarray]:
        cells, size, file = maps.checked(image), cameras[image].camera.size, Path(names[image]).stem + suffix
        if (path := folder / "depths" / file).exists():
            sensor = depth_maps.read_depth_map(path)
        else:
            sensor = np.zeros((size if suffix == PNG else reduced_size(size, FLOAT_EDGE))[::-1], np.float32)
        filled = np.where(sensor > 0, sensor, enlarged(cells, sensor.shape[::-1]))
        depth_maps.write_depth_maps(filled, folder, file, size, factors, max(filled.shape))
        cells = np.where((coarse := resized(sensor, cells.shape[::-1])) > 0, coarse, cells)
        return float((cells > 0).mean()), maps.samples(image, cells)

    threads = Threads(options.workers, options.progress)
    with threadpool_limits(1, "blas"), tempfile.TemporaryDirectory(dir=folder) as scratch:
        maps = DepthMaps(cameras, [seen[name] for name in names], read, Path(scratch).absolute(), options)
        shares, samples = zip(*threads.map(write, range(len(names)), "Checking depth"), strict=True)
    cloud = PointRecords.without_tracks(*fused(np.concatenate(samples)))
    records.points = records.points.followed_by(cloud)
    lines = [f"{np.mean(shares):.0%} of the pixels have a depth, which adds {len(cloud.ids):,} points."]
    if bare := [name for name, share in zip(names, shares, strict=True) if share < _FEW]:
        lines.append(f"Other photos confirm next to no depth in {name_some(bare)}.")
    return build_model(records), suffix, lines
