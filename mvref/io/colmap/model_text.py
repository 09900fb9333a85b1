"""COLMAP's text model files, also as other programs and people write them.

Fields may be separated by commas, names may hold spaces, and an image's line of 2D points may be absent.
"""

import logging
import re
from array import array
from collections.abc import Callable, Sized
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mvref.errors import InputError
from mvref.geometry.camera_models import parameter_names
from mvref.geometry.cameras import Camera
from mvref.io.colmap import model_records
from mvref.io.colmap.model_records import FrameRecord, ImageRecord, ModelRecords, PointRecords, RigRecord
from mvref.io.text import read_text

_DECLARED_COUNT = re.compile(r"^# Number of \w+: (\d{1,18})", re.MULTILINE)
_STARTS_WITH_COMMA = re.compile(r"[^\s,]+\s*,")
_COMMA_OR_SPACE = re.compile(r"\s*,\s*|\s+")
_IMAGE_FIELDS = 10
_SENSOR_TYPES = ("CAMERA", "IMU")  # in the order of their numbers

log = logging.getLogger(__name__)


def read_text_files(folder: Path) -> ModelRecords:
    """The unchecked records. Only the cameras and the images have to exist."""
    found = ModelRecords(read_cameras(folder / "cameras.txt"), [])
    ids, lengths, tracks, values = array("q"), array("q"), array("q"), array("d")

    def add_point(line: str) -> None:
        if len(words := _fields(line)) == 7:
            words.append("-1")  # no error and no track, as converters from point clouds write it
        if len(words) < 8 or len(words) % 2:
            raise ValueError(f"it has {len(words)} fields, not 8 and then 2 for each observation")
        ids.append(_integer(words[0]))
        values.extend(map(float, words[1:8]))
        tracks.extend(map(_integer, words[8:]))
        lengths.append(len(words) // 2 - 4)

    _parse(folder / "images.txt", "an image or its points", found.images, partial(_add_image, found.images))
    if (path := folder / "points3D.txt").exists():
        _parse(path, "a point", ids, add_point)
    if (path := folder / "rigs.txt").exists():
        _parse(path, "a rig", found.rigs, lambda line: found.rigs.append(RigRecord.parse(_taker(line))))
    if (path := folder / "frames.txt").exists():
        frames = found.frames
        _parse(path, "a frame", frames, lambda line: frames.append(FrameRecord.parse(_taker(line))))
    rows, seen = np.array(values).reshape(-1, 7), np.array(tracks).reshape(-1, 2)
    colours = np.nan_to_num(rows[:, 3:6]).clip(0, 255).astype(np.uint8)
    found.points = PointRecords(np.array(ids), rows[:, :3], colours, rows[:, 6], np.array(lengths), seen)
    return found


def read_cameras(path: Path) -> dict[int, Camera]:
    """The checked cameras of a `cameras.txt`, by id."""
    cameras: dict[int, Camera] = {}

    def add(line: str) -> None:
        camera_id, model, width, height = _taker(line := line.partition("#")[0].strip())("IsQQ")
        camera = Camera(model.upper(), (width, height), tuple(map(float, _fields(line)[4:])))
        if fault := model_records.camera_fault(camera):
            raise ValueError(fault)
        if cameras.setdefault(camera_id, camera) != camera:
            raise ValueError(f"another camera has the id {camera_id}")

    # People do leave out the last line break. A cut shows if it took a digit of cy, or an exponent.
    if re.fullmatch(r"[^#]*[^#\s]", _parse(path, "a camera", cameras, add)):
        last = list(cameras.values())[-1]
        name, value = parameter_names(last.model)[-1], last.params[-1]
        ending = f"{path}: it ends with {name} = {value:g} and no line break"
        if (name == "cy" and value < last.size[1] / 8) or (name in ("k", "p2", "sy1") and abs(value) >= 1):
            raise InputError(f"{ending}, so it is cut short. If that value is right, add the line break.")
        log.warning("%s, so that number may be cut short.", ending)
    return cameras


def _parse(path: Path, what: str, records: Sized, add: Callable[[str], None]) -> str:
    """Have `add` put each line that is not blank or a comment into `records`. Returns the last line."""
    lines = (text := read_text(path).replace("\r\n", "\n").replace("\r", "\n")).split("\n")
    for number, line in enumerate(map(str.strip, lines), start=1):
        try:
            if line and not line.startswith("#"):
                add(line)
        except (ValueError, OverflowError) as error:
            raise InputError(f"{path}, line {number}: not {what}: {str(error)[:200]}") from error
    if (declared := _DECLARED_COUNT.search(text[:2000])) and len(records) < int(declared[1]):
        shortfall = f"{path}: its header counts {int(declared[1]):,} entries, but it holds {len(records):,}"
        if records and lines[-1]:
            raise InputError(f"{shortfall} and ends in the middle of a line: it is cut short")
        log.warning("%s. Unless the others were deleted on purpose, it is cut short.", shortfall)
    return lines[-1]


def _fields(line: str, most: int = 0) -> list[str]:
    """Split a line. Commas separate only if one follows the first field, so a decimal comma is an error."""
    if _STARTS_WITH_COMMA.match(line):
        return _COMMA_OR_SPACE.split(line.rstrip(","), maxsplit=max(most - 1, 0))
    return line.split(maxsplit=most - 1)


def _integer(word: str) -> int:
    """A whole number, which scripts that keep everything in one array write as 800.0."""
    try:
        return int(word)
    except ValueError:
        if not float(word).is_integer():
            raise ValueError(f"{word} is not a whole number") from None
        return int(float(word))


def _id(word: str, bits: int = 32) -> int:
    if not 0 <= (value := _integer(word)) < 2**bits - 1:  # the largest number stands for none
        raise ValueError(f"{word} cannot be the id or the size of anything")
    return value


def _taker(line: str, most: int = 0) -> model_records.Take:
    kinds: Any = {"d": float, "s": str, "i": _SENSOR_TYPES.index, "Q": partial(_id, bits=64)}
    remaining = iter(_fields(line, most))

    def take(layout: str) -> tuple[Any, ...]:
        if len(fields := list(zip(layout, remaining, strict=False))) < len(layout):
            raise ValueError("it has too few fields")
        return tuple(kinds.get(code, _id)(word) for code, word in fields)

    return take


def _add_image(images: list[ImageRecord], line: str) -> None:
    try:
        numbers = np.array(_fields(line), float)
    except ValueError:
        numbers = None
    if numbers is None or len(numbers) == _IMAGE_FIELDS:  # a name may be a number
        image_id, *pose, camera_id, name = _taker(line, _IMAGE_FIELDS)("IdddddddIs")
        if "\0" in name:
            raise ValueError("its name holds a zero byte")
        images.append(ImageRecord(image_id, name, camera_id, np.array(pose)))
    elif not images or len(images[-1].pixels) or len(numbers) % 3:
        raise ValueError(f"it holds {len(numbers)} numbers and no name")
    else:
        rows = numbers.reshape(-1, 3)
        if (rows[:, 2] != np.floor(rows[:, 2])).any():
            raise ValueError("every third number must be the id of a 3D point, or -1")
        # "No point" is also written as the largest unsigned number.
        ids = np.where(np.abs(rows[:, 2]) < 2**63, rows[:, 2], -1).astype(np.int64)
        images[-1].pixels, images[-1].point_ids = rows[:, :2], ids
