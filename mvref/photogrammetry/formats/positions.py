"""GPS positions in EXIF, and the `world.json` that says where a reconstruction is."""

import json
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL.ExifTags import GPS

from mvref.io.images.exif import Exif
from mvref.io.text import read_text
from mvref.photogrammetry.formats.parsing import parse_versioned
from mvref.photogrammetry.geometry.world import World

_WORLD_VERSION = 1


def gps_position(exif: Exif) -> np.ndarray | None:
    """Latitude, longitude and height. The height is NaN if it is not given."""

    def degrees(tag: int, reference: int, negative: str) -> float:
        size = sum(float(part) / 60**n for n, part in enumerate(np.atleast_1d(found[tag])))
        return -abs(size) if negative in str(found.get(reference)).upper().removeprefix("NONE") else size

    try:
        found = exif.gps
        latitude = degrees(GPS.GPSLatitude, GPS.GPSLatitudeRef, "S")
        longitude = degrees(GPS.GPSLongitude, GPS.GPSLongitudeRef, "W")
        height = float(found.get(GPS.GPSAltitude, np.nan))
    except Exception:  # the tags are absent, or damaged in one of many ways
        return None
    if not (abs(latitude) <= 90 and abs(longitude) <= 180) or latitude == longitude == 0:  # as with no fix
        return None
    sign = -1 if found.get(GPS.GPSAltitudeRef) in (1, b"\1") else 1
    return np.array([latitude, longitude, sign * height if abs(height) < 1e6 else np.nan])


def world_text(world: World, choice: list[object]) -> str:
    """The content of world.json. `choice` stands for the flags that asked for this world."""
    document = {"version": _WORLD_VERSION, "georeference": dict(world.place), "choice": choice}
    document |= {"from_mapper": world.matrix.tolist()} | world.residual_record()
    return json.dumps(document, indent=2) + "\n"


def read_world(path: Path) -> tuple[dict[str, object], list[object]]:
    """The georeference and the choice that world.json records."""
    return parse_versioned(
        read_text(path), path, _WORLD_VERSION, lambda c: ({**c["georeference"]}, [*c["choice"]])
    )


def is_in_metres(georeference: object) -> bool:
    """Whether a recorded georeference says so. Every system on the Earth gives a world in metres."""
    system = str(georeference.get("system", "local")) if isinstance(georeference, Mapping) else "local"
    return not re.match(r"local(?!.*\b(m|met(re|er)s)\b)", system, re.I)
