"""Depth maps of pinhole photos, each checked against its neighbours', and the cloud that they fuse into."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial import KDTree

from mvref.geometry.cameras import PosedCamera
from mvref.io.outputs.cache import Arrays, digest
from mvref.options import Options
from mvref.photogrammetry.adjustment.bundle import CameraSet, unit
from mvref.photogrammetry.stereo.covisibility import views_of_points
from mvref.photogrammetry.stereo.flat_areas import spread_planes
from mvref.photogrammetry.stereo.patchmatch import ROWS, SAMPLES, WORST, Level, sweep
from mvref.resolution import Size, reduce_image, reduced_size
from mvref.runtime import jobs
from mvref.threads import Threads

# Coarse to fine: the longer edge of the photos, that of the grid, and for each pass the spread of
# the changes that it tries to a plane's inverse depth.
_LEVELS = (256, 64, (0.5, 0.3, 0.1, 0.05)), (256, 128, (0.05, 0.02)), (512, 256, (0.01, 0.004))
EDGE = _LEVELS[-1][0]
_REVISION = 1  # raise it when the planes change, so that stored ones are made again
_SLOPE_CHANGE = 40  # times that spread
_MATCHED, _CHECKED, _CANDIDATES = 6, 12, 200  # neighbours of a photo
_GUIDES, _FEWEST_GUIDES = 300, 5  # points of a photo, by which its neighbours are chosen
_BEST_ANGLE, _LEAST_ANGLE = np.radians(8), np.radians(1)  # between two cameras' rays to a point
_BEYOND = 3  # times nearer or further than the points a surface may be
_AGREEMENT, _WITNESSES = 0.01, 2  # neighbours must have the same depth, to this share
_EDGE = 0.06  # a share of the depth: between cells that differ by more, nothing is known
_CONTRADICTION = 0.4  # how much more than the matched one a plane that has spread may cost; half if confirmed
_CLOUD = 300_000  # points
_scratch = partial(np.empty, (ROWS, SAMPLES), np.float32)

Reader = Callable[[int], tuple[np.ndarray, np.ndarray | None]]  # a photo's RGB, and where it may be used


class DepthMaps:
    """The depths of photos that each see `points` (P, 3). They are kept in `folder`, to bound the memory."""

    def __init__(
        self,
        cameras: Sequence[PosedCamera],
        points: Sequence[np.ndarray],
        read: Reader,
        folder: Path,
        options: Options,
    ) -> None:
        self.cameras, self.points, self._folder = cameras, points, folder
        self._set = CameraSet.of(cameras)
        images, threads = range(len(cameras)), Threads(options.workers, options.progress)
        hashes = threads.map(lambda image: self._store_photo(image, *read(image)), images)
        with np.errstate(all="ignore"):  # points behind a camera, and cells without a depth
            self._neighbours = threads.map(self._choose_neighbours, images)
            inputs = (
                _REVISION,
                hashes,
                self._set.cam_from_world,
                self._set.intrinsics,
                self._set.camera_of,
                points,
            )
            match = jobs.stored(self._match, images, "depth", lambda: digest(*inputs), options)
            threads.map(lambda i: self._store("matched", i, match(i)["cells"]), images, "Finding depth")
            threads.map(lambda image: self._store("depths", image, self.checked(image, "matched")), images)
            threads.map(self._fill, images, "Filling flat areas")

    def _choose_neighbours(self, image: int) -> list[int]:
        """The neighbours: one by one, the photo that best sees what those before it leave."""
        points = self.points[image][:: len(self.points[image]) // _GUIDES + 1]
        if len(points) < _FEWEST_GUIDES:
            return []
        # Of many photos, only those are tried that best face the middle of the points.
        cameras = self._set
        facing = (unit(np.median(points, axis=0) - cameras.centres) * cameras.axes).sum(axis=1)
        best = np.argsort(-facing * (1 + cameras.axes @ cameras.axes[image]), kind="stable")[:_CANDIDATES]
        tried = np.union1d(best, image)
        shown, angles = views_of_points(cameras, image, tried, points)
        footprints = np.linalg.norm(points - cameras.centres[tried, None], axis=2)
        footprints /= [[cameras.camera(other).focal_length] for other in tried]
        zooms, angles = np.log(footprints / footprints[tried == image]), angles / _BEST_ANGLE
        worth = np.minimum(angles, 1) * np.exp(-((angles / 4) ** 2) - 2 * zooms**2)
        worth = np.nan_to_num(worth * shown * (angles > _LEAST_ANGLE / _BEST_ANGLE / 2))
        need = np.ones(len(points))
        chosen: list[int] = []
        while len(chosen) < _CHECKED and (gains := worth @ need).max() > 1e-3 * need.sum():
            chosen.append(row := int(gains.argmax()))
            need, worth[row] = need * (1 - 0.4 * worth[row]), 0
        return tried[chosen].tolist()

    def _level(self, image: int, edge: int) -> Level:
        reference, neighbours = self.cameras[image], self._neighbours[image][:_MATCHED]
        greys = [reduce_image(self._load("grey", other)[..., 0], edge) for other in (image, *neighbours)]
        sizes = np.array([grey.shape[::-1] for grey in greys[1:]], np.float32)
        others = np.zeros((len(neighbours), *sizes.max(axis=0)[::-1].astype(int)), np.float32)
        projections = np.empty((len(neighbours), 3, 4), np.float32)
        for view, (other, grey) in enumerate(zip(neighbours, greys[1:], strict=True)):
            others[view, : grey.shape[0], : grey.shape[1]] = grey
            camera = self.cameras[other]
            relative = np.c_[camera.rotation @ reference.rotation.T, camera.to_camera(reference.centre)]
            projections[view] = camera.camera.resized(grey.shape[::-1]).matrix @ relative
        pinhole = reference.camera.resized(greys[0].shape[::-1]).matrix[[0, 1, 0, 1], [0, 1, 2, 2]]
        return Level(greys[0], pinhole.astype(np.float32), others, sizes, projections)

    def _match(self, image: int) -> Arrays:
        """Each cell's plane and cost."""
        camera, rng = self.cameras[image], np.random.default_rng(image)
        local = camera.to_camera(self.points[image])
        local = local[local[:, 2] > 0]
        if not self._neighbours[image] or not len(local):
            return {"cells": np.zeros((*self._grid(image)[::-1], 4), np.float32)}
        furthest, nearest = np.quantile(1 / local[:, 2], (0.01, 0.99))
        limits = furthest / _BEYOND, nearest * _BEYOND
        rays = self._rays(image, self._grid(image, _LEVELS[0][1]))[..., :2]
        # Each cell starts at the depth of the nearest point.
        planes = np.array([0.0, 0, 1]) / local[KDTree(local[:, :2] / local[:, 2:]).query(rays)[1], 2:]
        for edge, cells, spreads in _LEVELS:
            level, grid = self._level(image, edge), self._grid(image, cells)
            planes = cv2.resize(planes, grid, interpolation=cv2.INTER_NEAREST)
            wanted = self._usable(image, grid)
            costs = np.full(wanted.shape, WORST)
            for number, spread in enumerate(spreads):
                slope = min(_SLOPE_CHANGE * spread, 2)
                scales = np.array([[0, 0, spread], [slope, slope, 0], [slope / 3, slope / 3, spread / 3]])
                changes = scales * rng.standard_normal((*wanted.shape, *scales.shape))
                sweep(level, planes, costs, wanted, changes, limits, number % 2 == 1, _scratch())
        return {"cells": np.dstack([planes * (costs < WORST)[..., None], costs]).astype(np.float32)}

    def _fill(self, image: int) -> None:
        """Spread planes over flat areas, unless the photos speak against them."""
        if not self._neighbours[image]:
            return
        camera, matched = self.cameras[image], self._load("matched", image)
        rays, known = self._rays(image, self._grid(image)), self._load("depths", image)[..., 0]

        def confirmed(other: int) -> np.ndarray:
            depths = self._load("depths", other)
            local = self._rays(other, self._grid(other)) * np.where(depths > 0, depths, np.nan)
            return camera.to_camera(self.cameras[other].to_world(local)).astype(np.float32)

        others = [confirmed(other) for other in self._neighbours[image][:_MATCHED]]
        planes = spread_planes(confirmed(image), others, rays, self._load("colours", image))
        inverse = (planes * rays).sum(axis=2)
        wanted = (inverse > 0) & (np.abs(inverse * known - 1) > _AGREEMENT)
        wanted &= self._usable(image, self._grid(image))
        level, costs = self._level(image, EDGE), np.full(known.shape, np.inf)
        sweep(level, planes, costs, wanted, np.empty((*known.shape, 0, 3)), (0.0, 0.0), False, _scratch())
        is_taken = costs < matched[..., 3] + _CONTRADICTION / (1 + (known > 0))
        planes = np.where(is_taken[..., None], planes, matched[..., :3])
        self._store("filled", image, planes.astype(np.float32))

    def _usable(self, image: int, grid: Size) -> np.ndarray:
        return cv2.resize(self._load("usable", image), grid, interpolation=cv2.INTER_AREA) == 255

    def _grid(self, image: int, cells: int = _LEVELS[-1][1]) -> Size:
        size = self.cameras[image].camera.size
        return reduced_size(size, min(cells, max(max(size) // 2, 1)))

    def _rays(self, image: int, grid: Size) -> np.ndarray:
        """(h, w, 3): through the cells' centres, to z = 1."""
        pixels = np.dstack([*np.meshgrid(*map(np.arange, grid)), np.ones(grid[::-1])])
        return pixels @ np.linalg.inv(self.cameras[image].camera.resized(grid).matrix).T

    def _store(self, kind: str, image: int, cells: np.ndarray) -> None:
        np.save(self._folder / f"{kind}-{image}.npy", np.atleast_3d(cells))

    def _store_photo(self, image: int, colours: np.ndarray, usable: np.ndarray | None) -> str:
        """Store its grey levels as floats, colours, and 255 where it may be used. Returns their hash."""
        size = reduced_size(self.cameras[image].camera.size, EDGE)
        grey = cv2.cvtColor(colours, cv2.COLOR_RGB2GRAY).astype(np.float32)
        mask = np.full((1, 1), 255, np.uint8) if usable is None else usable * np.uint8(255)
        pictures = [cv2.resize(each, size, interpolation=cv2.INTER_AREA) for each in (grey, colours, mask)]
        for kind, picture in zip(("grey", "colours", "usable"), pictures, strict=True):
            self._store(kind, image, picture)
        return digest(pictures)

    def _load(self, kind: str, image: int) -> np.ndarray:
        """(h, w, channels); zeros for a photo without neighbours."""
        path = self._folder / f"{kind}-{image}.npy"
        return np.load(path) if path.exists() else np.zeros((*self._grid(image)[::-1], 4), np.float32)

    def checked(self, image: int, kind: str = "filled") -> np.ndarray:
        """(h, w): each cell's depth, averaged with the neighbours that confirm it. 0 if too few do."""
        camera, rays = self.cameras[image], self._rays(image, self._grid(image))
        with np.errstate(all="ignore"):
            inverse = (self._load(kind, image)[..., :3] * rays).sum(axis=2).ravel()
            points = camera.to_world(rays.reshape(-1, 3) / inverse[:, None])
            bearings = unit(points - camera.centre)
            witnesses, ratios = np.zeros(len(points)), np.ones(len(points))
            for other in self._neighbours[image]:
                view, planes = self.cameras[other], self._load(kind, other)[..., :3]
                local, pinhole = view.to_camera(points), view.camera.resized(planes.shape[1::-1])
                pixels = np.rint(local @ pinhole.matrix[:2].T / local[:, 2:])
                rows = np.flatnonzero(pinhole.shows(pixels) & (local[:, 2] > 0) & (inverse > 0))
                x, y = pixels[rows].astype(int).T
                ratio = 1 / np.einsum("ni,ni->n", planes[y, x], local[rows])  # of its depth to the point's
                cosines = np.einsum("ni,ni->n", bearings[rows] @ view.rotation.T, local[rows])
                is_apart = cosines < np.cos(_LEAST_ANGLE) * np.linalg.norm(local[rows], axis=1)
                agrees = (np.abs(ratio - 1) < _AGREEMENT) & is_apart
                witnesses[rows[agrees]] += 1
                ratios[rows[agrees]] += ratio[agrees]
            is_known = witnesses >= np.clip(len(self._neighbours[image]) - 1, 1, _WITNESSES)
            depths = np.where(is_known, ratios / (witnesses + 1) / inverse, 0)
        return depths.reshape(rays.shape[:2]).astype(np.float32)

    def samples(self, image: int, depths: np.ndarray) -> np.ndarray:
        """This photo's share of the cloud, from its `checked` depths: position, colour, and width."""
        camera, grid = self.cameras[image], depths.shape[::-1]
        known = np.random.default_rng(image).permutation(np.flatnonzero(depths))
        known = known[: 3 * _CLOUD // len(self.cameras) + 1]
        z = depths.reshape(-1, 1)[known]
        colours = cv2.resize(self._load("colours", image), grid, interpolation=cv2.INTER_AREA).reshape(-1, 3)
        positions = camera.to_world(self._rays(image, grid).reshape(-1, 3)[known] * z)
        return np.hstack([positions, colours[known], z / camera.camera.resized(grid).focal_length])


def fused(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions and uint8 colours, averaged in cubes that are a cell wide, or as wide as keeps them few."""
    if not len(samples):
        return np.empty((0, 3)), np.empty((0, 3), np.uint8)
    side, middle = np.median(samples[:, 6]), np.median(samples[:, :3], axis=0)
    while True:
        cubes = np.floor((samples[:, :3] - middle) / side).clip(-(2**20), 2**20 - 1).astype(np.int64)
        _, cube, counts = np.unique(cubes @ (1, 2**21, 2**42), return_inverse=True, return_counts=True)
        if len(counts) <= _CLOUD:
            break
        side *= 1.05 * np.sqrt(len(counts) / _CLOUD)
    means = np.column_stack([np.bincount(cube, column) for column in samples.T[:6]]) / counts[:, None]
    return means[:, :3], np.rint(means[:, 3:]).astype(np.uint8)


def enlarged(depths: np.ndarray, size: Size) -> np.ndarray:
    """Cells' depths at every pixel: exact on planes, and 0 in unknown cells and between two surfaces."""
    known = (depths > 0).astype(np.float32)
    inverse = known / np.where(depths > 0, depths, 1)
    weights, sums, squares = (cv2.resize(part, size) for part in (known, inverse, inverse * inverse))
    is_known = (weights > 0.5) & (squares * weights <= sums * sums * (1 + (_EDGE / 2) ** 2))
    return np.divide(weights, sums, out=np.zeros_like(sums), where=is_known)
