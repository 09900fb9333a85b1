"""COLMAP's binary model files. Each is a count and then that many records, all little-endian."""

import struct
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera
from mvref.io.colmap.model_records import (
    SENSOR_TYPES,
    FrameRecord,
    ImageRecord,
    ModelRecords,
    PointRecords,
    RigRecord,
    Sensor,
    parameter_names,
)

_POINT_2D = np.dtype([("pixel", "<f8", 2), ("point_id", "<i8")])
_POINT_3D = np.dtype(
    [("id", "<i8"), ("position", "<f8", 3), ("colour", "u1", 3), ("error", "<f8"), ("track_length", "<u8")]
)
_TRACK_ELEMENT_BYTES = 8
_SHORTEST_RECORD_BYTES = 8
_MODEL_IDS = {name: int(model) for name, model in pycolmap.CameraModelId.__members__.items()}
_MODEL_NAMES = {number: name for name, number in _MODEL_IDS.items()}

T = TypeVar("T")


class _Cursor:
    """Raises ValueError, before allocating anything, where the bytes run out."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0

    def skip(self, size: int) -> int:
        """Move on by `size` bytes, and return where they start."""
        start, self.position = self.position, self.position + size
        if self.position > len(self.data):
            raise ValueError(f"it ends after {len(self.data):,} bytes, in the middle of a record")
        return start

    def integers(self, layout: str) -> tuple[int, ...]:
        return struct.unpack_from(f"<{layout}", self.data, self.skip(struct.calcsize(f"<{layout}")))

    def array(self, dtype: np.dtype, count: int) -> np.ndarray:
        return np.frombuffer(self.data, dtype, count, self.skip(count * dtype.itemsize))

    def floats(self, count: int) -> np.ndarray:
        return self.array(np.dtype("<f8"), count).astype(float)

    def name(self) -> str:
        end = self.data.find(b"\0", self.position)
        start = self.skip((end if end >= 0 else len(self.data)) + 1 - self.position)
        try:
            return self.data[start:end].decode()
        except UnicodeDecodeError:
            raise ValueError(f"the name {self.data[start:end][:200]!r} is not in UTF-8") from None

    def sensor(self) -> Sensor:
        kind, sensor_id = self.integers("iI")
        if kind not in range(len(SENSOR_TYPES)):
            raise ValueError(f"{kind} is not a type of sensor")
        return kind, sensor_id


def read_binary(folder: Path) -> ModelRecords:
    """Unchecked. Only the cameras and the images have to exist."""
    records = ModelRecords(_read(folder / "cameras.bin", _cameras), _read(folder / "images.bin", _images))
    if (path := folder / "points3D.bin").exists():
        records.points = _read(path, _points)
    if (path := folder / "rigs.bin").exists():
        records.rigs = _read(path, _rigs)
    if (path := folder / "frames.bin").exists():
        records.frames = _read(path, _frames)
    return records


def _read(path: Path, parse: Callable[[_Cursor, int], T]) -> T:
    try:
        cursor = _Cursor(path.read_bytes())
        (count,) = cursor.integers("Q")
        if count * _SHORTEST_RECORD_BYTES > len(cursor.data):
            raise ValueError(f"it declares {count:,} records, which {len(cursor.data):,} bytes cannot hold")
        records = parse(cursor, count)
        if rest := len(cursor.data) - cursor.position:
            raise ValueError(f"{rest:,} bytes follow the {count:,} records that it declares")
        return records
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path}: cut short, damaged or not COLMAP's: {error}") from error


def _cameras(cursor: _Cursor, count: int) -> dict[int, Camera]:
    cameras = {}
    for _ in range(count):
        camera_id, number, width, height = cursor.integers("IiQQ")
        if camera_id in cameras:
            raise ValueError(f"it lists camera {camera_id} more than once")
        model = _MODEL_NAMES.get(number, f"number {number}")
        params = cursor.floats(len(parameter_names(model)))
        cameras[camera_id] = Camera(model, (width, height), tuple(params.tolist()))
    return cameras


def _images(cursor: _Cursor, count: int) -> list[ImageRecord]:
    images = []
    for _ in range(count):
        (image_id,), pose, (camera_id,) = cursor.integers("I"), cursor.floats(7), cursor.integers("I")
        name = cursor.name()
        points = cursor.array(_POINT_2D, *cursor.integers("Q"))
        images.append(ImageRecord(image_id, name, camera_id, pose, points["pixel"], points["point_id"]))
    return images


def _points(cursor: _Cursor, count: int) -> PointRecords:
    first, lengths, read_length = cursor.position, [], struct.Struct("<Q").unpack_from
    for _ in range(count):
        cursor.skip(_POINT_3D.itemsize)
        (length,) = read_length(cursor.data, cursor.position - 8)
        cursor.skip(length * _TRACK_ELEMENT_BYTES)
        lengths.append(length)
    track_lengths = np.array(lengths, np.int64)
    in_track = _track_bytes(track_lengths)
    data = np.frombuffer(cursor.data, np.uint8, len(in_track), first)
    points, tracks = data[~in_track].view(_POINT_3D), data[in_track].view("<u4").reshape(-1, 2)
    return PointRecords(
        points["id"],
        points["position"],
        points["colour"],
        points["error"],
        track_lengths,
        tracks.astype(np.int64),
    )


def _track_bytes(track_lengths: np.ndarray) -> np.ndarray:
    """For each byte of the points' records, whether it belongs to a track. Each track follows its point."""
    sizes = np.full((len(track_lengths), 2), _POINT_3D.itemsize)
    sizes[:, 1] = _TRACK_ELEMENT_BYTES * track_lengths
    return np.repeat(np.tile([False, True], len(sizes)), sizes.ravel())


def _rigs(cursor: _Cursor, count: int) -> list[RigRecord]:
    rigs = []
    for _ in range(count):
        rig_id, sensors = cursor.integers("II")
        rigs.append(rig := RigRecord(rig_id, {}))
        for index in range(sensors):
            sensor = cursor.sensor()
            has_pose = index > 0 and cursor.integers("B")[0]
            rig.sensors[sensor] = cursor.floats(7) if has_pose else None
    return rigs


def _frames(cursor: _Cursor, count: int) -> list[FrameRecord]:
    frames = []
    for _ in range(count):
        (frame_id, rig_id), pose, (size,) = cursor.integers("II"), cursor.floats(7), cursor.integers("I")
        data = [(cursor.sensor(), cursor.integers("Q")[0]) for _ in range(size)]
        frames.append(FrameRecord(frame_id, rig_id, pose, data))
    return frames


def write_binary(records: ModelRecords, folder: Path) -> None:
    def write(name: str, count: int, parts: Iterable[bytes]) -> None:
        with (folder / name).open("wb") as stream:
            stream.write(struct.pack("<Q", count))
            stream.writelines(parts)

    write("cameras.bin", len(records.cameras), (_camera_bytes(*item) for item in records.cameras.items()))
    write("images.bin", len(records.images), map(_image_bytes, records.images))
    write("points3D.bin", len(records.points.ids), [_point_bytes(records.points)])
    if records.rigs:
        write("rigs.bin", len(records.rigs), map(_rig_bytes, records.rigs))
        write("frames.bin", len(records.frames), map(_frame_bytes, records.frames))


def _camera_bytes(camera_id: int, camera: Camera) -> bytes:
    layout = f"<IiQQ{len(camera.params)}d"
    return struct.pack(layout, camera_id, _MODEL_IDS[camera.model], *camera.size, *camera.params)


def _image_bytes(image: ImageRecord) -> bytes:
    points = np.empty(len(image.pixels), _POINT_2D)
    points["pixel"], points["point_id"] = image.pixels, image.point_ids
    head = struct.pack("<I7dI", image.image_id, *image.pose, image.camera_id)
    return head + image.name.encode() + b"\0" + struct.pack("<Q", len(points)) + points.tobytes()


def _point_bytes(points: PointRecords) -> bytes:
    heads = np.empty(len(points.ids), _POINT_3D)
    heads["id"], heads["position"], heads["colour"] = points.ids, points.positions, points.colours
    heads["error"], heads["track_length"] = points.errors, points.track_lengths
    in_track = _track_bytes(points.track_lengths)
    data = np.empty(len(in_track), np.uint8)
    data[~in_track] = heads.view(np.uint8)
    data[in_track] = points.tracks.astype("<u4").ravel().view(np.uint8)
    return data.tobytes()


def _rig_bytes(rig: RigRecord) -> bytes:
    parts = [struct.pack("<II", rig.rig_id, len(rig.sensors))]
    for index, (sensor, pose) in enumerate(rig.sensors.items()):
        parts.append(struct.pack("<iI", *sensor))
        if index > 0:
            parts.append(b"\0" if pose is None else struct.pack("<B7d", True, *pose))
    return b"".join(parts)


def _frame_bytes(frame: FrameRecord) -> bytes:
    head = struct.pack("<II7dI", frame.frame_id, frame.rig_id, *frame.pose, len(frame.data))
    return head + b"".join(struct.pack("<iIQ", *sensor, data) for sensor, data in frame.data)
