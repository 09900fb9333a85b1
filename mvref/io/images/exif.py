"""What a photo's EXIF tags say about the camera that took it."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from numbers import Real
from typing import Any

from PIL import Image
from PIL.ExifTags import IFD, Base

_TIME_TAGS = (Base.DateTimeOriginal, Base.SubsecTimeOriginal)
_EPOCH, _DATE = datetime(1970, 1, 1), "%Y:%m:%d %H:%M:%S"
_MILLIMETRES_PER_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_FILM_DIAGONAL = math.hypot(36, 24)  # mm


@dataclass(frozen=True)
class Exif:
    """A tag that is absent or makes no sense has its default."""

    make: str = ""
    model: str = ""
    orientation: int = 1  # from 1 to 8: the rotation or mirroring that makes the pixels upright
    focal_mm: float | None = None
    focal_35mm: float | None = None
    sensor_edge_mm: float | None = None  # the longer edge
    gps: Mapping[int, Any] = field(default_factory=dict, repr=False, compare=False)  # the tags of a position
    seconds: float | None = field(default=None, compare=False)  # when it was taken, by the camera's clock
    lens_model: str = ""

    @classmethod
    def of(cls, tags: Image.Exif) -> "Exif":
        # Some writers put the lens's tags beside the camera's, and not in their own directory.
        found = {**tags, **tags.get_ifd(IFD.Exif)}
        orientation = int(_positive(found.get(Base.Orientation)) or 1)
        return cls(
            make=_text(found.get(Base.Make)),
            model=_text(found.get(Base.Model)),
            orientation=orientation if 1 <= orientation <= 8 else 1,
            focal_mm=_positive(found.get(Base.FocalLength)),
            focal_35mm=_positive(found.get(Base.FocalLengthIn35mmFilm)),
            sensor_edge_mm=_sensor_edge(found),
            gps=tags.get_ifd(IFD.GPSInfo),
            seconds=_seconds(found),
            lens_model=_text(found.get(Base.LensModel)),
        )

    def focal_pixels(self, size: tuple[int, int]) -> float | None:
        """The focal length of an uncropped photo that is now `size` pixels large."""
        if self.focal_35mm:
            return self.focal_35mm / _FILM_DIAGONAL * math.hypot(*size)
        if self.focal_mm and self.sensor_edge_mm:
            return self.focal_mm / self.sensor_edge_mm * max(size)
        return None


def time_tags(seconds: float) -> bytes:
    """Encoded tags that say only this time."""
    moment, tags = _EPOCH + timedelta(seconds=seconds), Image.Exif()
    tags[IFD.Exif] = dict(zip(_TIME_TAGS, (moment.strftime(_DATE), moment.strftime("%f")), strict=True))
    return tags.tobytes()


def _seconds(found: Mapping[int, object]) -> float | None:
    date, fraction = (_text(found.get(tag)) for tag in _TIME_TAGS)
    with suppress(ValueError):
        whole = (datetime.strptime(date, _DATE) - _EPOCH).total_seconds()
        return whole + (float(f"0.{fraction}") if fraction.isdecimal() else 0.0)
    return None


def _text(value: object) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    return text.strip("\0 ") if isinstance(text, str) else ""


def _positive(value: object) -> float | None:
    with suppress(ZeroDivisionError):  # cameras write 0/0 for what they do not know
        return float(value) if isinstance(value, Real) and 0 < float(value) < math.inf else None
    return None


def _sensor_edge(found: Mapping[int, object]) -> float | None:
    density = _positive(found.get(Base.FocalPlaneXResolution))
    unit = _MILLIMETRES_PER_UNIT.get(int(_positive(found.get(Base.FocalPlaneResolutionUnit)) or 2))
    pixels = max(_positive(found.get(tag)) or 0 for tag in (Base.ExifImageWidth, Base.ExifImageHeight))
    return pixels / density * unit if density and unit and pixels else None
