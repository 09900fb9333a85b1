"""Cameras and tracks as flat arrays. Images, frames, intrinsics and points are numbered from 0.

The methods compute with `CameraSet`. `Camera` is one of its intrinsics, and `PosedCamera` one of its rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.shutter import Shutter
from mvref.photogrammetry.adjustment import schur
from mvref.resolution import Size
from mvref.threads import Threads

_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples, less their whole parts, are spread evenly
_PART = 12_000  # observations

Answer = TypeVar("Answer")


class Projection(NamedTuple):
    pixels: np.ndarray  # (N, 2)
    by_local: np.ndarray  # (N, 2, 3) their derivative by the points in the frames of the poses
    exposed: np.ndarray  # (N, 3) the points in the frames of the lines that show them
    by_model: np.ndarray | None  # (N, 2, 2) their derivative by the camera model's output, if it is not 1


@dataclass(frozen=True)
class CameraSet:
    """I images in F frames. A frame is one pose of a rig, or of a single camera."""

    intrinsics: tuple[Camera, ...]
    camera_of: np.ndarray  # (I,)
    frame_of: np.ndarray  # (I,)
    cam_from_rig: np.ndarray  # (I, 3, 4) the same for all images of a sensor, which keeps rigs rigid
    frame_rotations: np.ndarray  # (F, 3, 3) rig from world
    frame_centres: np.ndarray  # (F, 3) in the world
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))  # of the model's own world, in this one
    shutter: Shutter | None = None  # if it rolls, a pose is that of its image's middle line
    sensor_of: np.ndarray | None = None  # (I,) as `sensors`

    @classmethod
    def of(cls, views: Sequence[PosedCamera]) -> Self:
        """Loose cameras, each its own frame. Equal intrinsics become one."""
        distinct = tuple(dict.fromkeys(view.camera for view in views))
        return cls(
            distinct,
            np.array([distinct.index(view.camera) for view in views]),
            np.arange(len(views)),
            np.tile(np.eye(3, 4), (len(views), 1, 1)),
            np.array([view.rotation for view in views]),
            np.array([view.centre for view in views]),
        )

    def __len__(self) -> int:
        return len(self.camera_of)

    def __getitem__(self, image: int) -> PosedCamera:
        return PosedCamera(self.camera(image), self.cam_from_world[image])

    def camera(self, image: int | np.integer) -> Camera:
        return self.intrinsics[self.camera_of[image]]

    @cached_property
    def cam_from_world(self) -> np.ndarray:
        """(I, 3, 4)"""
        rotations = self.cam_from_rig[:, :, :3] @ self.frame_rotations[self.frame_of]
        offsets = self.cam_from_rig[:, :, 3:] - rotations @ self.frame_centres[self.frame_of, :, None]
        return np.concatenate([rotations, offsets], axis=2)

    @property
    def rotations(self) -> np.ndarray:
        return self.cam_from_world[:, :, :3]

    @property
    def axes(self) -> np.ndarray:
        """(I, 3) the viewing directions; zero for a 360-degree camera."""
        return self.rotations[:, 2] * (self.periods == 0)[:, None]

    @cached_property
    def centres(self) -> np.ndarray:
        return -np.einsum("nji,nj->ni", self.rotations, self.cam_from_world[:, :, 3])

    @property
    def sizes(self) -> list[Size]:
        return [self.intrinsics[number].size for number in self.camera_of]

    @property
    def sensors(self) -> np.ndarray:
        """(I,) numbers for the sensors whose `cam_from_rig` can be calibrated; -1 for a rig's reference."""
        return np.full(len(self), -1) if self.sensor_of is None else self.sensor_of

    @cached_property
    def periods(self) -> np.ndarray:
        """(I,) the widths of 360-degree images, after which x repeats, and 0 for others."""
        return np.array([camera.size[0] * camera.is_spherical for camera in self.intrinsics])[self.camera_of]

    def differences(self, images: np.ndarray, pixels: np.ndarray, others: np.ndarray) -> np.ndarray:
        """`pixels - others` (N, 2), the short way round the seams of 360-degree images."""
        differences = pixels - others
        if self.periods.any():
            periods = self.periods[images]
            differences[:, 0] -= periods * np.round(differences[:, 0] / np.maximum(periods, 1))
        return differences

    def rows_by_camera(self, images: np.ndarray) -> Iterator[tuple[int, np.ndarray | slice]]:
        """Each camera among `images`, with the rows that it took."""
        distinct = self.camera_of[images if len(self.intrinsics) > 1 else images[:1]]
        if len(distinct) and distinct.min() == distinct.max():
            return iter([(int(distinct[0]), slice(None))])
        return rows_by_label(distinct)

    def project(self, images: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The pixels of points (N, 3), each in the frame of its image's pose."""
        return self._by_intrinsics(Camera.project, images, self._exposed(images, local), 2)

    def project_with_jacobians(self, images: np.ndarray, local: np.ndarray) -> Projection:
        exposed = self._exposed(images, local)
        pixels, by_local = np.empty((len(images), 2)), np.empty((len(images), 2, 3))
        for number, rows in self.rows_by_camera(images):
            pixels[rows], by_local[rows] = self.intrinsics[number].project_with_jacobian(exposed[rows])
        by_model = None if self.shutter is None else self.shutter.chain(images, local, pixels, by_local)
        return Projection(pixels, by_local, exposed, by_model)

    def _exposed(self, images: np.ndarray, local: np.ndarray) -> np.ndarray:
        if self.shutter is None:
            return local
        return self.shutter.exposed(
            images, local, lambda x: self._by_intrinsics(Camera.project, images, x, 2)
        )

    def _by_intrinsics(
        self, method: Callable, images: np.ndarray, values: np.ndarray, width: int
    ) -> np.ndarray:
        """(N, width) a method of `Camera`, applied to each row of `values` with its image's intrinsics."""
        out = np.empty((len(images), width))
        for number, rows in self.rows_by_camera(images):
            out[rows] = method(self.intrinsics[number], values[rows])
        return out

    def to_cameras(self, images: np.ndarray, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(N, 3) the world's `points[rows]`, each in the frame of its image's camera."""
        local = np.empty((len(images), 3))
        images, rows = np.ascontiguousarray(images, np.int64), np.ascontiguousarray(rows, np.int64)
        schur.transform_points(self.cam_from_world, images, np.ascontiguousarray(points, float), rows, local)
        return local

    def local_rays(self, images: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """The directions (N, 3) along which pixels look, each in the frame of its image's pose."""
        rays = self._by_intrinsics(Camera.rays, images, pixels, 3)
        return rays if self.shutter is None else self.shutter.rays(images, pixels, rays)

    def local_origins(self, images: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """The points (N, 3) from which pixels look, each in the frame of its image's pose."""
        return np.zeros((len(images), 3)) if self.shutter is None else self.shutter.origins(images, pixels)

    def bearings(self, images: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """The unit directions (N, 3) in the world along which pixels look."""
        return np.einsum("nji,nj->ni", self.rotations[images], unit(self.local_rays(images, pixels)))

    def origins(self, images: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """The points (N, 3) in the world from which pixels look."""
        shifts = self.local_origins(images, pixels)
        return self.centres[images] + np.einsum("nji,nj->ni", self.rotations[images], shifts)

    def with_frames_of(self, other: "CameraSet", frames: np.ndarray) -> Self:
        """The poses and motions of the frames in the mask (F,) are taken from `other`."""
        if (shutter := other.shutter or self.shutter) is not None:
            still, taken = replace(shutter, motions=0 * shutter.motions), frames[self.frame_of, None]
            ours, theirs = self.shutter or still, other.shutter or still
            motions = np.where(taken, theirs.motions, ours.motions)
            shutter = replace(shutter, scans=np.where(taken, theirs.scans, ours.scans), motions=motions)
        return replace(
            self,
            frame_rotations=np.where(frames[:, None, None], other.frame_rotations, self.frame_rotations),
            frame_centres=np.where(frames[:, None], other.frame_centres, self.frame_centres),
            shutter=shutter,
        )


@dataclass(frozen=True)
class Tracks:
    """P points and their N observations, which are sorted by point. No image sees a point twice."""

    points: np.ndarray  # (P, 3)
    point_of: np.ndarray  # (N,)
    image_of: np.ndarray  # (N,)
    pixels: np.ndarray  # (N, 2)
    whitening: np.ndarray  # (N, 2, 2) takes an error in pixels to one in standard deviations

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        point_of: np.ndarray,
        image_of: np.ndarray,
        pixels: np.ndarray,
        sigma: np.ndarray,
    ) -> Self:
        """Tracks whose observations have the standard deviations `sigma` (N,)."""
        return cls(points, point_of, image_of, pixels, np.eye(2) / np.reshape(sigma, (-1, 1, 1)))

    @classmethod
    def empty(cls) -> Self:
        return cls.of(np.empty((0, 3)), np.empty(0, int), np.empty(0, int), np.empty((0, 2)), np.empty(0))

    @classmethod
    def join(cls, parts: Sequence["Tracks"]) -> Self:
        parts = [cls.empty(), *parts]
        arrays = {name: np.concatenate([getattr(p, name) for p in parts]) for name in cls.__annotations__}
        firsts = np.cumsum([0, *map(len, parts[:-1])])
        arrays["point_of"] += np.repeat(firsts, [len(part.point_of) for part in parts])
        return cls(**arrays)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.bincount(self.point_of, minlength=len(self))

    @cached_property
    def starts(self) -> np.ndarray:
        """(P + 1,) where each point's observations begin."""
        return np.concatenate([[0], np.cumsum(self.lengths)])

    def map_parts(self, function: Callable[[Self, slice], Answer], threads: Threads) -> list[Answer]:
        """`function` of each run of whole tracks and its rows. Runs are short enough for a core's cache."""
        if len(self.pixels) <= _PART:
            return [function(self, slice(None))]
        firsts = np.unique([0, *self.point_of[_PART::_PART], len(self)])

        def of_part(ends: tuple[int, int]) -> Answer:
            rows = slice(*self.starts[list(ends)])
            columns = (column[rows] for column in (self.image_of, self.pixels, self.whitening))
            return function(
                type(self)(self.points[slice(*ends)], self.point_of[rows] - ends[0], *columns), rows
            )

        return threads.map(of_part, list(pairwise(firsts)))

    def observations_by_image(self, images: int) -> np.ndarray:
        return np.bincount(self.image_of, minlength=images)

    def covisibility(self, images: int) -> sparse.csr_array:
        """(I, I) how many points each pair of images shares."""
        seen = sparse.csr_array((np.ones(len(self.pixels)), self.image_of, self.starts), (len(self), images))
        return (seen.T @ seen).tocsr()

    def select(self, observations: np.ndarray, least: int = 2) -> Self:
        """The observations in the mask (N,), of the points that keep at least `least` of them."""
        alive = np.bincount(self.point_of[observations], minlength=len(self)) >= least
        rows = np.flatnonzero(observations & alive[self.point_of])
        columns = (np.take(column, rows, axis=0) for column in (self.image_of, self.pixels, self.whitening))
        return type(self)(self.points[alive], (np.cumsum(alive) - 1)[self.point_of[rows]], *columns)

    def hold_out(self) -> tuple[Self, Self]:
        """The tracks to adjust with, and every eighth, to score the result by."""
        held = np.arange(len(self)) % 8 == 7
        return self.select_points(~held), self.select_points(held)

    def select_points(self, points: np.ndarray) -> Self:
        return self.select(points[self.point_of], least=1)

    def without_repeats(self) -> Self:
        """The tracks with one observation in each image. COLMAP allows more."""
        keys = self.point_of * (self.image_of.max(initial=0) + 1) + self.image_of
        return self.select(ranks_within(keys) == 0)

    def thinned(self, observations: int, images: int) -> Self:
        """About as many tracks as give each image that many observations. A poor image keeps all of its."""
        shares = observations / np.maximum(self.observations_by_image(images), 1)
        wanted = np.zeros(len(self))
        np.maximum.at(wanted, self.point_of, shares[self.image_of])
        return self.select_points(np.arange(len(self)) * _GOLDEN_RATIO % 1 < wanted)

    def with_points_of(self, other: "Tracks", rows: np.ndarray) -> Self:
        (points := self.points.copy())[rows] = other.points
        return replace(self, points=points)

    def local_points(self, cameras: CameraSet) -> np.ndarray:
        """(N, 3) each observation's point in the frame of its camera."""
        return cameras.to_cameras(self.image_of, self.points, self.point_of)

    def projections(self, cameras: CameraSet) -> np.ndarray:
        return cameras.project(self.image_of, self.local_points(cameras))

    def errors(self, cameras: CameraSet) -> np.ndarray:
        """(N,) plain reprojection errors in pixels; infinite behind the camera."""
        return error_lengths(cameras.differences(self.image_of, self.projections(cameras), self.pixels))


def stable_order(labels: np.ndarray) -> np.ndarray:
    """The stable argsort of labels from 0. NumPy sorts small types by radix."""
    return np.argsort(labels.astype(np.min_scalar_type(labels.max(initial=0))), kind="stable")


def rows_by_label(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each label that occurs, in rising order, with its rows."""
    order = stable_order(labels)
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(rows):
            yield int(labels[rows[0]]), rows


def ranks_within(labels: np.ndarray) -> np.ndarray:
    """For each row, how many earlier rows have its label."""
    order, ranks = stable_order(labels), np.empty(len(labels), int)
    places = np.arange(len(labels))
    ranks[order] = places - np.maximum.accumulate(places * (np.diff(labels[order], prepend=-1) != 0))
    return ranks


def error_lengths(errors: np.ndarray) -> np.ndarray:
    """The lengths of errors (N, 2); infinite for NaN."""
    return np.fmin(np.sqrt(errors[:, 0] ** 2 + errors[:, 1] ** 2), np.inf)


def unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
    return vectors / np.maximum(lengths, 1e-300)[..., None]
