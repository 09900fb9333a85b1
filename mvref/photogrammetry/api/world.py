"""Choosing the world of a result: as it was given, level, by GPS, or by control points."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import PosedCamera
from mvref.io.colmap.model import posed_cameras
from mvref.io.images.image_set import ImageSet, StrPath
from mvref.io.outputs.destinations import input_file
from mvref.io.ply import point_arrays
from mvref.io.scene import name_some
from mvref.photogrammetry.api.control import TOLERANCE, control_world, with_location_checked
from mvref.photogrammetry.check.verdict import BAD, DOUBTFUL
from mvref.photogrammetry.export.photos import upright_rotation
from mvref.photogrammetry.formats.control import Control, check_point_names, read_control
from mvref.photogrammetry.formats.positions import gps_position
from mvref.photogrammetry.geometry.crs import east_north_up, local_georeference
from mvref.photogrammetry.geometry.level import Up, find_up
from mvref.photogrammetry.geometry.survey import GPS_ERROR, fit_positions
from mvref.photogrammetry.geometry.world import Residuals, World, scene_extent
from mvref.photogrammetry.report.survey import residual_lines

_UNSHARED = "the place in world.json"  # the notes go into a report that people share
_SURE = np.radians(5)
_LEAST_SPREAD, _SPREAD_OVER_RMSE = 3.0, 3  # in metres, and as a multiple of the RMSE


def given_control(
    path: StrPath | None, check_points: str | Iterable[str] | None, photos: ImageSet
) -> Control | None:
    """The control points that the user gave, if any, checked as far as can be done without cameras."""
    names = check_point_names(check_points)
    if path is None:
        if names:
            raise InputError("--check-points names points of a control file, so it needs --control")
        return None
    control = read_control(input_file(path, "file of control points"), photos.sources, names)
    marked = {name for point in control.points for name in point.pixels}
    gps = _gps_positions(photos, marked - photos.unreadable(marked).keys())
    return with_location_checked(control, list(gps.values()))


def with_world_verdict(verdict: str, lines: list[str], world: World) -> tuple[str, list[str]]:
    """A verdict on cameras and its sentences, made worse if the control points do not fit."""
    if not world.doubts:
        return verdict, lines
    verdict = BAD if world.is_bad or verdict == BAD else DOUBTFUL
    return verdict, [f"Verdict: {verdict}.", *world.doubts, *lines[1:]]


def choose_world(
    kind: str,
    model: pycolmap.Reconstruction,
    photos: ImageSet,
    control: Control | None = None,
    without: Collection[str] = (),
) -> World:
    """The world of that `kind`: keep, level, gps, or auto for GPS where that serves and level elsewhere.

    Three control points set the world whatever `kind` is, and two set its scale. Photos in `without` give no
    evidence.
    """
    cameras = {n: c for n, c in posed_cameras(model).items() if n in photos.sources and n not in without}
    if kind == "keep" and control is None:
        return World()
    points = point_arrays(model)[0]
    rotations = [upright_rotation(photos.exif(name).orientation) @ c.rotation for name, c in cameras.items()]
    up = find_up(np.array(rotations), points)
    from_photos = partial(_from_photos, kind, cameras, photos, points, up)
    views = {n: replace(c, camera=c.camera.resized(photos.size(n))) for n, c in cameras.items()}
    world = from_photos() if control is None else control_world(control, views, up, from_photos)
    return replace(world, notes=(*world.notes, *residual_lines(world)))


def earlier_world(model: pycolmap.Reconstruction, earlier: pycolmap.Reconstruction) -> World | None:
    """The world of an earlier model of some of the same photos, if they share enough."""
    new, old = posed_cameras(model), posed_cameras(earlier)
    names = sorted(new.keys() & old.keys())
    if len(names) < 2:
        return None
    given, measured = (np.array([cameras[name].centre for name in names]) for cameras in (new, old))
    _, inliers = fit_positions(given, measured, TOLERANCE * float(np.linalg.norm(measured.std(axis=0))))
    # The cameras' rotations also settle that about a straight path.
    rotations = np.array([old[name].rotation.T @ new[name].rotation for name in names])
    rotation = Rotation.from_matrix(rotations[inliers]).mean().as_matrix()
    given, measured = given[inliers], measured[inliers]
    scale = float(np.linalg.norm(measured.std(axis=0)) / np.linalg.norm(given.std(axis=0)))
    translation = measured.mean(axis=0) - scale * rotation @ given.mean(axis=0)
    return World(rotation, translation, scale, ("The world is that of the earlier model.",))


def _from_photos(
    kind: str, cameras: Mapping[str, PosedCamera], photos: ImageSet, points: np.ndarray, up: Up
) -> World:
    if kind == "keep":
        return World()
    notes = []
    if kind != "level":
        places = _gps_positions(photos, cameras)
        found = _by_gps(places, cameras, up, is_asked_for=kind == "gps")
        if isinstance(found, World):
            return found
        if kind == "gps":
            raise InputError(f"GPS cannot set the world, as {found}. --world level needs none.")
        notes = [f"GPS was not used, as {found}."] if places else []
    degrees = np.ceil(max(np.degrees(up.doubt), 2))
    if up.doubt <= _SURE:
        notes.append(f"The world is level and centred, with z up to within about {degrees:.0f} degrees.")
    else:
        notes.append(
            f"The world is centred, with z up, but that may be {degrees:.0f} degrees off: the cameras turn "
            "too little, and see too few floors and walls."
        )
    middle, _ = scene_extent(np.array([camera.centre for camera in cameras.values()]), points)
    rotation = Rotation.align_vectors([0, 0, 1], up.direction)[0].as_matrix()  # the least that does
    return World(rotation, -rotation @ middle, notes=tuple(notes))


def _gps_positions(photos: ImageSet, names: Iterable[str]) -> dict[str, np.ndarray]:
    return {name: place for name in names if (place := gps_position(photos.exif(name))) is not None}


def _by_gps(
    places: Mapping[str, np.ndarray], cameras: Mapping[str, PosedCamera], up: Up, is_asked_for: bool
) -> World | str:
    """The world of the GPS positions, or the reason why there is none."""
    if len(places) < 3:
        return f"only {len(places)} of the photos have a position" if places else "no photo has a position"
    with_height = {name: place for name, place in places.items() if np.isfinite(place[2])}
    heights = [place[2] for place in with_height.values()]
    # One height for all says nothing, unless the cameras are level in the model too. Then it adds nothing.
    has_heights = len(with_height) >= max(3, len(places) / 2) and np.ptp(heights) > 0
    places = with_height if has_heights else places
    stated, centres = np.array(list(places.values())), np.array([cameras[name].centre for name in places])
    if not has_heights:
        stated[:, 2], levels = heights[0] if heights else 0, centres @ up.direction
        centres -= np.outer(levels - levels.mean(), up.direction)
    origin = stated[np.linalg.norm(stated - np.median(stated, axis=0), axis=1).argmin()].round(7)
    measured = east_north_up(stated, origin)
    world, inliers = fit_positions(centres, measured, GPS_ERROR, up)
    values = (world.move(centres) - measured) * (1, 1, 1 if has_heights else np.nan)
    residuals = Residuals("gps", "m", ("east", "north", "up"), list(places), values, inliers)
    rmse, spread = residuals.rmse[3], np.linalg.norm(measured[inliers].std(axis=0))
    if not (spread >= max(_LEAST_SPREAD, _SPREAD_OVER_RMSE * rmse) and world.scale > 0):
        return f"the positions spread over only {spread:.1f} m, and miss the cameras by {rmse:.1f} m"
    place = "latitude {:.7f}, longitude {:.7f}, height {:.1f} m".format(*origin)
    notes = [f"The world is east, north and up in metres from {place if is_asked_for else _UNSHARED}."]
    if outliers := [f"{[*places][n]} ({residuals.lengths[n]:,.0f} m)" for n in np.flatnonzero(~inliers)]:
        notes.append(f"Ignored the GPS positions that are far off: {name_some(outliers)}.")
    return replace(world, notes=tuple(notes), place=local_georeference(origin), residuals=(residuals,))
