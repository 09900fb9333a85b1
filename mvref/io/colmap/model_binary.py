"""COLMAP's binary model files. Each is a count and then that many records, all little-endian.

The sizes that pycolmap would trust can only be checked by walking the records, which is reading them. And
it has no flat arrays: through these files, a million points go to and from it far faster than one by one.
"""

import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.camera_models import parameter_names
from mvref.geometry.cameras import Camera
from mvref.io.colmap.model_records import FrameRecord, ImageRecord, ModelRecords, PointRecords, RigRecord

_POINT_2D = np.dtype([("xy", "<f8", 2), ("id", "<i8")])
_POINT_3D = np.dtype([("id", "<i8"), ("xyz", "<f8", 3), ("rgb", "u1", 3), ("error", "<f8"), ("track", "<u8")])
_TRACK_LENGTH = struct.Struct(f"<{_POINT_3D.itemsize - 8}xQ").unpack_from
_TRACK_ELEMENT = 8  # bytes
_MODEL_IDS = {name: int(model) for name, model in pycolmap.CameraModelId.__members__.items()}
_MODEL_NAMES = {number: name for name, number in _MODEL_IDS.items()}


class _Cursor:
    """A reader of one file. Where the bytes run out, it raises ValueError before allocating anything."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0

    def skip(self, size: int) -> int:
        """Move on by `size` bytes, and return where they start."""
        start, self.position = self.position, self.position + size
        if self.position > len(self.data):
            raise ValueError(f"it ends after {len(self.data):,} bytes, in the middle of a record")
        return start

    def take(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from(f"<{layout}", self.data, self.skip(struct.calcsize(f"<{layout}")))

    def camera(self) -> tuple[int, Camera]:
        camera_id, number, width, height = self.take("IiQQ")
        model = _MODEL_NAMES.get(number, f"number {number}")
        return camera_id, Camera(model, (width, height), self.take("d" * len(parameter_names(model))))

    def image(self) -> ImageRecord:
        image_id, *pose, camera_id = self.take("I7dI")
        name, count = self.take(f"{self.data.index(0, self.position) - self.position}sxQ")
        points = np.frombuffer(self.data, _POINT_2D, count, self.skip(count * _POINT_2D.itemsize))
        return ImageRecord(image_id, name.decode(), camera_id, np.array(pose), points["xy"], points["id"])

    def skip_point(self) -> int:
        """Return the length of its track."""
        (length,) = _TRACK_LENGTH(self.data, self.skip(_POINT_3D.itemsize))
        self.skip(length * _TRACK_ELEMENT)
        return length


def read_binary(folder: Path) -> ModelRecords:
    """The unchecked records. Only the cameras and the images have to exist."""

    def read(part: str, record: Callable[[_Cursor], Any]) -> tuple[list[Any], bytes]:
        is_absent = not (path := folder / f"{part}.bin").exists() and part not in ("cameras", "images")
        try:
            cursor = _Cursor(bytes(8) if is_absent else path.read_bytes())
            records = [record(cursor) for _ in range(*cursor.take("Q"))]
            if rest := len(cursor.data) - cursor.position:
                raise ValueError(f"{rest:,} bytes follow the {len(records):,} records that it declares")
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        except ValueError as error:
            raise InputError(f"{path}: cut short, damaged or not COLMAP's: {error}") from error
        return records, cursor.data

    if len(cameras := read("cameras", _Cursor.camera)[0]) > len(dict(cameras)):
        raise InputError(f"{folder / 'cameras.bin'}: it lists a camera more than once")
    return ModelRecords(
        dict(cameras),
        read("images", _Cursor.image)[0],
        _points(*read("points3D", _Cursor.skip_point)),
        read("rigs", lambda cursor: RigRecord.parse(cursor.take))[0],
        read("frames", lambda cursor: FrameRecord.parse(cursor.take))[0],
    )


def _points(track_lengths: list[int], file: bytes) -> PointRecords:
    data, lengths = np.frombuffer(file, np.uint8)[8:], np.array(track_lengths, np.int64)
    points = data[~(in_track := _in_track(lengths))].view(_POINT_3D)
    tracks = data[in_track].view("<u4").astype(np.int64).reshape(-1, 2)
    return PointRecords(points["id"], points["xyz"], points["rgb"], points["error"], lengths, tracks)


def _in_track(track_lengths: np.ndarray) -> np.ndarray:
    """For each byte of the points' records, whether it belongs to a track. Each track follows its point."""
    sizes = np.column_stack([np.full(len(track_lengths), _POINT_3D.itemsize), _TRACK_ELEMENT * track_lengths])
    return np.repeat(np.tile([False, True], len(sizes)), sizes.ravel().astype(np.int64))


def write_binary(records: ModelRecords, folder: Path) -> None:
    def write(part: str, count: int, *content: Any) -> None:
        with (folder / f"{part}.bin").open("wb") as stream:
            stream.writelines([struct.pack("<Q", count), *content])

    write("cameras", len(records.cameras), *(_camera_bytes(*item) for item in records.cameras.items()))
    write("images", len(records.images), *map(_image_bytes, records.images))
    write("points3D", len(records.points.ids), _point_bytes(records.points))
    if records.rigs:
        write("rigs", len(records.rigs), *map(_rig_bytes, records.rigs))
        write("frames", len(records.frames), *map(_frame_bytes, records.frames))


def _camera_bytes(camera_id: int, camera: Camera) -> bytes:
    layout = f"<IiQQ{len(camera.params)}d"
    return struct.pack(layout, camera_id, _MODEL_IDS[camera.model], *camera.size, *camera.params)


def _image_bytes(image: ImageRecord) -> bytes:
    points = np.rec.fromarrays([image.pixels, image.point_ids], _POINT_2D)
    head = struct.pack("<I7dI", image.image_id, *image.pose, image.camera_id)
    return head + image.name.encode() + struct.pack("<xQ", len(points)) + points.tobytes()


def _point_bytes(points: PointRecords) -> np.ndarray:
    columns = [points.ids, points.positions, points.colours, points.errors, points.track_lengths]
    data = np.empty(len(in_track := _in_track(points.track_lengths)), np.uint8)
    data[~in_track] = np.rec.fromarrays(columns, _POINT_3D).view(np.uint8)
    data[in_track] = points.tracks.astype("<u4").ravel().view(np.uint8)
    return data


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
