"""A COLMAP model as its files spell it, before pycolmap sees it.

pycolmap trusts what it reads: it allocates whatever a count asks for, keeps quaternions unnormalised, and
drops images from text that is laid out unusually. So both formats are parsed into these records and checked.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.camera_models import parameter_names
from mvref.geometry.cameras import Camera

CAMERA_SENSOR = 0  # the other type of sensor is an IMU
LARGEST_NUMBER = 1e15  # of a coordinate or a parameter; the Earth's radius is 6e12 micrometres

Sensor = tuple[int, int]  # its type and id
Take = Callable[[str], tuple[Any, ...]]  # gives the next fields of either format, for a layout of `struct`


@dataclass
class ImageRecord:
    image_id: int
    name: str
    camera_id: int
    pose: np.ndarray  # cam_from_world, as every pose here: qw, qx, qy, qz, tx, ty, tz
    pixels: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))  # (N, 2), in COLMAP's convention
    point_ids: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # (N,), -1 for none

    @property
    def cam_from_world(self) -> np.ndarray:
        """(3, 4)."""
        return pycolmap.Rigid3d(pycolmap.Rotation3d(self.pose[[1, 2, 3, 0]]), self.pose[4:]).matrix()


@dataclass
class PointRecords:
    ids: np.ndarray  # (P,) int64
    positions: np.ndarray  # (P, 3)
    colours: np.ndarray  # (P, 3) uint8
    errors: np.ndarray  # (P,)
    track_lengths: np.ndarray  # (P,)
    tracks: np.ndarray  # (T, 2) image id and index of the 2D point, one track after another

    @classmethod
    def without_tracks(cls, positions: np.ndarray, colours: np.ndarray) -> "PointRecords":
        count = len(positions)
        lengths, tracks = np.zeros(count, np.int64), np.empty((0, 2), np.int64)
        return cls(np.arange(1, count + 1), positions, colours, np.full(count, -1.0), lengths, tracks)

    @classmethod
    def none(cls) -> "PointRecords":
        return cls.without_tracks(np.empty((0, 3)), np.empty((0, 3), np.uint8))

    def followed_by(self, others: "PointRecords") -> "PointRecords":
        """`others` get new ids, so no image may refer to them."""
        others = replace(others, ids=self.ids.max(initial=0) + 1 + np.arange(len(others.ids)))
        return PointRecords(*(np.concatenate([vars(self)[key], vars(others)[key]]) for key in vars(self)))

    def observed_by(self, image: ImageRecord) -> np.ndarray:
        """Their positions (N, 3)."""
        return self.positions[np.isin(self.ids, image.point_ids)]


@dataclass
class RigRecord:
    rig_id: int
    sensors: dict[Sensor, np.ndarray | None]  # sensor_from_rig if known; the first is the reference

    @classmethod
    def parse(cls, take: Take) -> "RigRecord":
        (rig_id, count), sensors = take("II"), dict[Any, np.ndarray | None]()
        for index in range(count):
            sensor = take("iI")
            sensors[sensor] = np.array(take("d" * 7)) if index > 0 and take("B")[0] else None
        return cls(rig_id, sensors)


@dataclass
class FrameRecord:
    frame_id: int
    rig_id: int
    pose: np.ndarray  # rig_from_world
    data: list[tuple[Sensor, int]]  # for a camera, the id of its image

    @classmethod
    def parse(cls, take: Take) -> "FrameRecord":
        frame_id, rig_id, *pose, count = take("IIdddddddI")
        return cls(frame_id, rig_id, np.array(pose), [(take("iI"), take("Q")[0]) for _ in range(count)])


@dataclass
class ModelRecords:
    cameras: dict[int, Camera]
    images: list[ImageRecord]
    points: PointRecords = field(default_factory=PointRecords.none)
    rigs: list[RigRecord] = field(default_factory=list)
    frames: list[FrameRecord] = field(default_factory=list)


def pose_numbers(cam_from_world: np.ndarray) -> np.ndarray:
    """The seven numbers that stand for a (3, 4) pose."""
    pose = pycolmap.Rigid3d(cam_from_world)
    return np.concatenate([pose.rotation.quat[[3, 0, 1, 2]], pose.translation])


def number_fault(values: np.ndarray | float) -> str | None:
    """What is wrong with coordinates or parameters that no real scene has, and whose squares may overflow."""
    if not np.isfinite(values).all():
        return "a value that is not a finite number"
    if (largest := np.abs(values).max(initial=0)) > LARGEST_NUMBER:
        return f"a value of {largest:.3g}, which is too large for any real scene"
    return None


def camera_fault(camera: Camera) -> str | None:
    names = parameter_names(camera.model)
    if len(camera.params) != len(names):
        return f"{camera.model} takes {len(names)} parameters, not {len(camera.params)}"
    if not all(0 < side < 2**31 for side in camera.size):
        return f"its size is {camera.size[0]} x {camera.size[1]}"
    for name, value in zip(names, camera.params, strict=True):
        if not np.isfinite(value):
            return f"{name} is {value}, not a finite number"
        if abs(value) > LARGEST_NUMBER:
            return f"{name} is {value:.3g}, which is too large for any real camera"
        if name in ("f", "fx", "fy") and value <= 0:
            return f"the focal length {name} is {value:g}, and must be positive"
    return None


def check_records(records: ModelRecords, folder: Path, suffix: str) -> None:
    """Refuse what cannot be a model, and normalise the quaternions in place."""
    for camera_id, camera in records.cameras.items():
        if fault := camera_fault(camera):
            raise InputError(f"{folder / f'cameras{suffix}'}: camera {camera_id}: {fault}")

    path = folder / f"images{suffix}"
    if not records.images:
        raise InputError(f"{path}: it lists no images")
    _check_unique((image.image_id for image in records.images), path, "image")
    _check_unique((image.name for image in records.images), path, "the image")
    for image in records.images:
        if image.camera_id not in records.cameras:
            raise InputError(f"{path}: {image.name}: cameras{suffix} has no camera {image.camera_id}")
        _normalise(image.pose, f"{path}: {image.name}")

    path, points = folder / f"points3D{suffix}", records.points
    for row in np.flatnonzero(~(np.abs(points.positions) <= LARGEST_NUMBER).all(axis=1))[:1]:
        raise InputError(f"{path}: point {points.ids[row]}: it holds {number_fault(points.positions[row])}")
    if (points.ids < 0).any():
        raise InputError(f"{path}: {points.ids.min()} cannot be the id of a point")
    _check_unique(points.ids.tolist(), path, "point")

    if records.rigs and records.frames:
        _check_frames(records, folder / f"frames{suffix}")
    elif any(len(rig.sensors) > 1 for rig in records.rigs) or any(len(f.data) > 1 for f in records.frames):
        raise InputError(f"{folder}: a model with rigs needs both rigs{suffix} and frames{suffix}")
    else:
        records.rigs, records.frames = [], []


def drop_loose_links(records: ModelRecords) -> None:
    """Keep an observation only if both its image and its point list it.

    People empty points3D.txt, blank the 2D points or delete an image, and leave the other side as it was.
    """
    points, images = records.points, sorted(records.images, key=lambda image: image.image_id)
    image_ids = np.array([image.image_id for image in images])
    counts = np.array([len(image.point_ids) for image in images])
    starts = np.cumsum(counts) - counts
    claimed = np.concatenate([image.point_ids for image in images])

    point_of = np.repeat(np.arange(len(points.ids)), points.track_lengths)
    seen_in, index = points.tracks.T
    row = np.searchsorted(image_ids, seen_in).clip(max=len(images) - 1)
    kept = np.flatnonzero((image_ids[row] == seen_in) & (index >= 0) & (index < counts[row]))
    slots = starts[row[kept]] + index[kept]
    mutual = claimed[slots] == points.ids[point_of[kept]]
    slots, first = np.unique(slots[mutual], return_index=True)
    kept = np.sort(kept[mutual][first])

    linked = np.full(len(claimed), -1, np.int64)
    linked[slots] = claimed[slots]
    for image, start, count in zip(images, starts, counts, strict=True):
        image.point_ids = linked[start : start + count]
    points.tracks = points.tracks[kept]
    points.track_lengths = np.bincount(point_of[kept], minlength=len(points.ids))


def _check_frames(records: ModelRecords, path: Path) -> None:
    """Refuse what hand edits break; pycolmap checks the rest. Frames forget images that were deleted."""
    for rig in records.rigs:
        for pose in (pose for pose in rig.sensors.values() if pose is not None):
            _normalise(pose, f"{path.with_stem('rigs')}: rig {rig.rig_id}")
    rig_ids = {rig.rig_id for rig in records.rigs}
    images = {image.image_id: image for image in records.images}
    unframed, frames = dict(images), []
    for frame in records.frames:
        _normalise(frame.pose, place := f"{path}: frame {frame.frame_id}")
        if frame.rig_id not in rig_ids:
            raise InputError(f"{place}: rigs{path.suffix} has no rig {frame.rig_id}")
        frame.data = [(s, data) for s, data in frame.data if s[0] != CAMERA_SENSOR or data in images]
        shown = [(camera, images[data]) for (kind, camera), data in frame.data if kind == CAMERA_SENSOR]
        frames += [frame] if shown else []
        for camera_id, image in shown:
            if not unframed.pop(image.image_id, None):
                raise InputError(f"{path}: it lists image {image.image_id} more than once")
            if image.camera_id != camera_id:
                raise InputError(
                    f"{place} gives {image.name} camera {camera_id}, but images{path.suffix} gives it "
                    f"camera {image.camera_id}. If only that file was edited, delete rigs and frames."
                )
    if unframed:
        raise InputError(f"{path}: no frame holds {images[min(unframed)].name}; is the file cut short?")
    records.frames = frames


def _normalise(pose: np.ndarray, place: str) -> None:
    if fault := number_fault(pose):
        raise InputError(f"{place}: its pose holds {fault}")
    if (length := np.linalg.norm(pose[:4])) < 1e-6:
        raise InputError(f"{place}: its quaternion has length {length:g}, so it is no rotation")
    if abs(length - 1) > 1e-14:
        pose[:4] /= length


def _check_unique(values: Iterable[Hashable], path: Path, what: str) -> None:
    for value, count in Counter(values).most_common(1):
        if count > 1:
            raise InputError(f"{path}: it lists {what} {value} more than once")
