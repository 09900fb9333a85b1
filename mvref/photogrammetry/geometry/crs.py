"""Coordinate systems, from PROJ. A place is a latitude and a longitude in degrees, and a height in metres."""

import re
from dataclasses import dataclass

import numpy as np
import pyproj
from scipy.spatial.transform import Rotation

from mvref.photogrammetry.geometry.world import World

_LOCAL = re.compile(r"local(?: grid| coordinates)?\W*(mm|cm|m|ft|met(?:re|er)s|feet|inches)?\W*", re.I)
_CODE = re.compile(r"EPSG\W*(\d+(?:\+(?:EPSG:)?\d+)?)", re.I)
_UTM = re.compile(r"(.+?)\W*UTM\W*(?:zone)?\W*0?(\d+) ?([NS])(?:orth|outh)?", re.I)  # as OpenDroneMap has it
_MARGIN = 5  # degrees; grids are used somewhat beyond their zones


@dataclass(frozen=True)
class CoordinateSystem:
    """A system of positions (N, 3), with the easting or longitude first whatever its authority says."""

    name: str  # as the user wrote it
    crs: pyproj.CRS | None  # None for a Cartesian system that is not on the Earth
    unit: str = "m"  # of a world in it

    @classmethod
    def named(cls, name: str) -> "CoordinateSystem | None":
        """The system of a code, a PROJ string, WKT, a name in PROJ's database, or "local" with any unit."""
        if local := _LOCAL.fullmatch(name):
            return cls(name, None, local[1] or "file units")
        text = name
        if "[" not in name and (code := _CODE.search(name)):
            text = f"EPSG:{code[1]}"
        elif utm := _UTM.fullmatch(name):
            text = "{} / UTM zone {}{}".format(*utm.groups())
        try:
            crs = pyproj.CRS(text)
        except (pyproj.exceptions.CRSError, ValueError):
            return None
        # PROJ also takes a part of a name, and so would find a system in a file's title.
        is_exact = any(sign in text for sign in ":=[") or _letters(text) == _letters(crs.name)
        is_spatial = crs.is_geographic or crs.is_projected or crs.is_geocentric
        return cls(name, crs) if is_exact and is_spatial else None

    @property
    def height_units(self) -> list[float]:
        """The metres that a height's unit may be, the likelier first. A grid in feet leaves that open."""
        if self.crs is None or self.crs.is_geocentric:
            return [1.0]
        if len(axes := self.crs.axis_info) > 2:
            return [axes[2].unit_conversion_factor * (-1 if axes[2].direction == "down" else 1)]
        return list(dict.fromkeys([axes[0].unit_conversion_factor, 1.0])) if self.crs.is_projected else [1.0]

    def places(self, positions: np.ndarray) -> np.ndarray:
        """The places on WGS 84, infinite where there is none. Heights are left as they are."""
        assert self.crs is not None
        pyproj.network.set_network_enabled(False)
        transformer = pyproj.Transformer.from_crs(self.crs.to_2d(), "EPSG:4326", always_xy=True)
        longitudes, latitudes, _ = transformer.transform(*np.nan_to_num(positions).T)
        return np.column_stack([latitudes, longitudes, positions[:, 2]])

    def covers(self, places: np.ndarray) -> bool:
        """Whether they are all in or near the area for which the system is meant."""
        area = self.crs and self.crs.to_2d().area_of_use
        west, south, east, north = area.bounds if area else (-180, -90, 180, 90)
        return bool(
            (np.abs(places[:, :2]) <= (90, 360)).all()
            and (np.abs(places[:, 0] - (south + north) / 2) <= (north - south) / 2 + _MARGIN).all()
            and ((places[:, 1] - west + _MARGIN) % 360 <= ((east - west) % 360 or 360) + 2 * _MARGIN).all()
        )

    def cartesian(self, positions: np.ndarray, height_unit: float) -> tuple[np.ndarray, dict[str, object]]:
        """The positions on right-handed axes with one unit, and the georeference of those.

        A grid in metres is kept. Any other system becomes east, north and up from the first position.
        """
        if self.crs is None or self.crs.is_geocentric:
            return positions, {"system": self.name}
        places = self.places(positions) * (1, 1, height_unit)
        origin = np.nan_to_num(places[0], nan=next(iter(places[np.isfinite(places[:, 2]), 2]), 0))
        if self.crs.is_projected and height_unit == 1:
            steps = east_north_up(self.places(np.append(positions[0, :2], origin[2]) + np.eye(2, 3)), origin)
            if np.allclose(np.linalg.svdvals(steps), 1, atol=0.002) and (area := np.cross(*steps)[2]) > 0:
                return positions, {"system": self.name, "scale_factor": round(float(area**-0.5), 7)}
        return east_north_up(places, origin), local_georeference(origin)


def east_north_up(places: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Metres (N, 3) from the place `origin`. Up is NaN where the height is."""
    latitudes, longitudes, heights = places.T
    transform = _topocentric(origin, "+step +proj=cart").transform
    found = np.column_stack(transform(longitudes, latitudes, np.nan_to_num(heights, nan=origin[2])))
    found[np.isnan(heights), 2] = np.nan
    return found


def geocentric_to_local(point: np.ndarray) -> World:
    """The change from Earth-centred metres to east, north and up from about `point`, and where that is."""
    origin = np.round(pyproj.Transformer.from_crs("EPSG:4978", "EPSG:4979").transform(*point), 7)
    steps = np.column_stack(_topocentric(origin, "").transform(*(point + np.eye(4, 3, -1)).T))
    rotation = Rotation.from_matrix((steps[1:] - steps[0]).T).as_matrix()
    return World(rotation, steps[0] - rotation @ point, place=local_georeference(origin))


def _topocentric(origin: np.ndarray, first_step: str) -> pyproj.Transformer:
    last_step = "+step +proj=topocentric +lat_0={:.17g} +lon_0={:.17g} +h_0={:.17g}".format(*origin)
    return pyproj.Transformer.from_pipeline(f"+proj=pipeline +ellps=WGS84 {first_step} {last_step}")


def local_georeference(origin: np.ndarray) -> dict[str, object]:
    return {"system": "ENU", **dict(zip(("latitude", "longitude", "height"), origin.tolist(), strict=True))}


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))
