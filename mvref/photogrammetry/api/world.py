"""Choosing the world of a result: as it was given, level, by GPS, or by control points."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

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
from mvref.photogrammetry.check.verdict import BAD, DOUBTFUL
from mvref.photogrammetry.export.photos import upright_rotation
from mvref.photogrammetry.formats.control import Control, ControlPoint, check_point_names, read_control
from mvref.photogrammetry.formats.positions import gps_position
from mvref.photogrammetry.geometry import survey
from mvref.photogrammetry.geometry.crs import east_north_up, local_georeference
from mvref.photogrammetry.geometry.level import Up, find_up
from mvref.photogrammetry.geometry.world import Residuals, World, scene_extent
from mvref.photogrammetry.report.survey import residual_lines

_UNSHARED = "the place in world.json"  # the notes go into a report that people share
_SURE = np.radians(5)
_LEAST_SPREAD, _SPREAD_OVER_RMSE = 3.0, 3  # in metres, and as a multiple of the RMSE
_TOLERANCE = 0.005  # of the points' spread: by how much a sound point may be off
_MARK_ERROR = 2.0  # px; the tolerance is at least what this does to a point
_BAD = 10  # times the tolerance
_CLEARLY = 3  # how many times better one reading of the file must fit than another
_NEARBY = 20_000  # metres from the photos' GPS positions to the points
_SWAPPED = "Give the easting or longitude first, or name the columns in a header."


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
    return _with_location_checked(control, list(gps.values()))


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
    world = from_photos() if control is None else _control_world(control, views, up, from_photos)
    return replace(world, notes=(*world.notes, *residual_lines(world)))


def earlier_world(model: pycolmap.Reconstruction, earlier: pycolmap.Reconstruction) -> World | None:
    """The world of an earlier model of some of the same photos, if they share enough."""
    new, old = posed_cameras(model), posed_cameras(earlier)
    names = sorted(new.keys() & old.keys())
    if len(names) < 2:
        return None
    given, measured = (np.array([cameras[name].centre for name in names]) for cameras in (new, old))
    inliers = survey.fit_positions(given, measured, _TOLERANCE * float(np.sqrt(measured.var(0).sum())))[1]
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
    world, inliers = survey.fit_positions(centres, measured, survey.GPS_ERROR, up)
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


class _Fit(NamedTuple):
    world: World
    inliers: np.ndarray  # (N,) bool, of the fitted points
    residuals: np.ndarray  # (N, 3), of all points
    error: float  # their median length, in the model's unit


def _with_location_checked(control: Control, gps: list[np.ndarray]) -> Control:
    """Doubt points that are far from their system's area or the photos, and refuse swapped axes."""
    system, positions = control.system, np.array([point.position for point in control.points])
    if system.crs is None or system.crs.is_geocentric:
        return control

    def fault(places: np.ndarray) -> str:
        if not system.covers(places):
            return f"outside the area of {system.name}"
        ends = np.array([np.median(found, axis=0) for found in (places, gps if gps else places)])
        ends[:, 2] = 0
        distance = np.linalg.norm(east_north_up(ends[1:], ends[0]))
        return f"{distance / 1000:,.0f} km from the photos' GPS positions" if distance > _NEARBY else ""

    if system.crs.is_projected and (np.abs(positions[:, :2]) <= 180).all() and np.ptp(positions[:, 0]) < 0.05:
        raise InputError(f"{control.path}: its points look like degrees, but {system.name} is a grid")
    if not (cause := fault(places := system.places(positions))):
        return control
    if not fault(system.places(positions[:, [1, 0, 2]])):
        raise InputError(f"{control.path}: its points lie {cause}, unless x and y are swapped. {_SWAPPED}")
    if not (np.abs(places[:, :2]) <= (90, 360)).all():
        raise InputError(f"{control.path}: its points are nowhere on the Earth in {system.name}")
    return replace(control, doubts=(f"The control points lie {cause}. Is that their coordinate system?",))


def _control_world(
    control: Control, cameras: Mapping[str, PosedCamera], up: Up, otherwise: Callable[[], World]
) -> World:
    """The points' world. If they lie on one line, they give only their scale to the world of `otherwise`."""
    system, (points, found, notes) = control.system, _intersected(control, cameras)
    given, positions = np.array([f.point for f in found]), np.array([point.position for point in points])
    fitted = np.array([point.name not in control.check_points for point in points])
    if fitted.sum() < 2:
        raise InputError(f"{control.path}: fewer than two of its points can be fitted. {' '.join(notes)}")
    length, is_wide = survey.spreads(given[fitted])
    if control.check_points and not is_wide:
        raise InputError(f"{control.path}: the check points leave no three points that are off one line")
    tolerance = max(_TOLERANCE * length, _MARK_ERROR * float(np.median([f.deviation for f in found])))

    def fit(coordinates: np.ndarray, height_unit: float) -> _Fit:
        measured, place = system.cartesian(coordinates, height_unit)
        world, inliers = survey.fit_control(given[fitted], measured[fitted], tolerance, up)
        if not 0 < world.scale < np.inf:
            raise InputError(f"{control.path}: the photos show all its points in one place")
        residuals = world.move(given) - measured
        error = np.median(np.sqrt(np.nansum(residuals[fitted] ** 2, axis=1))) / world.scale
        return _Fit(replace(world, place=place), inliers, residuals, float(error))

    unit, *other_units = system.height_units
    best = fit(positions, unit)
    if other_units:
        if _CLEARLY * (other := fit(positions, 1.0)).error < best.error > tolerance / 100:
            best, unit = other, 1.0
        notes.append(f"{system.name} has no unit for heights; they were taken in units of {unit:.4g} m.")
    if is_wide and (cause := _mirrored(best, given[fitted], fitted, tolerance, up)):
        raise InputError(f"{control.path}: x and y seem to be swapped, as {cause}. {_SWAPPED}")

    world, inliers = best.world, np.ones(len(points), bool)
    inliers[fitted] = best.inliers
    is_grid = world.place["system"] != "ENU"
    axes, tables = ("x", "y", "z") if is_grid else ("east", "north", "up"), []
    for kind, rows in (("control", np.flatnonzero(fitted)), ("check", np.flatnonzero(~fitted))):
        names, marks = [points[n].name for n in rows], [(found[n].marks, found[n].error) for n in rows]
        table = Residuals(kind, system.unit, axes, names, best.residuals[rows], inliers[rows], marks)
        tables += [table] if names else []
    if is_wide:
        origin = "" if is_grid else f", as metres east, north and up from {points[0].name}"
        lead = [f"The world is that of {best.inliers.sum()} control points in {system.name}{origin}."]
    else:
        base, scale = otherwise(), world.scale
        lead = [*base.notes, f"{len(points)} control points on one line give only the scale: {scale:.6g}."]
        world = replace(base, translation=base.translation * scale / base.scale, scale=scale)
    doubts = (*control.doubts, *_doubts(tables, tolerance * world.scale))
    is_bad = best.error > _BAD * tolerance
    return replace(world, notes=(*lead, *notes), residuals=tuple(tables), doubts=doubts, is_bad=is_bad)


def _intersected(
    control: Control, cameras: Mapping[str, PosedCamera]
) -> tuple[list[ControlPoint], list[survey.Intersection], list[str]]:
    """The points that can be placed in the model, where they are, and sentences on the others."""
    points, found, causes = [], [], dict[str, list[str]]()
    for point in control.points:
        names = [name for name in point.pixels if name in cameras]
        if met := survey.intersect([cameras[n] for n in names], np.array([point.pixels[n] for n in names])):
            points.append(point)
            found.append(met)
        elif len(point.pixels) < 2:
            cause = f"that are marked in {'only one photo' if point.pixels else 'none of the photos'}"
            causes.setdefault(cause, []).append(point.name)
        else:
            cause = "whose marks do not meet" if names[1:] else "whose marked photos have no sound cameras"
            causes.setdefault(cause, []).append(point.name)
    notes = [f"Left out the control points {cause}: {name_some(names)}." for cause, names in causes.items()]
    if unknown := name_some(control.unknown_photos):
        notes.append(f"{control.path.name} names photos that are not there: {unknown}.")
    return points, found, notes


def _mirrored(fit: _Fit, given: np.ndarray, fitted: np.ndarray, tolerance: float, up: Up) -> str:
    """Why the measured points seem to be the mirror image of the model's, if they do."""
    measured = (fit.world.move(given) - fit.residuals[fitted])[:, [1, 0, 2]]
    world = survey.fit_control(given, measured, tolerance, up)[0]
    error = np.median(np.sqrt(np.nansum((world.move(given) - measured) ** 2, axis=1))) / world.scale
    if fit.error > max(_CLEARLY * error, tolerance) and error < _BAD * tolerance:
        return "the points fit only as their mirror image"
    # On flat ground the mirror image fits as well, seen from below.
    is_upright = (world.rotation @ up.direction)[2] > 0.9 and (fit.world.rotation @ up.direction)[2] < 0.5
    is_flat = error < min(max(_CLEARLY * fit.error, tolerance), _BAD * tolerance)
    return "the cameras would be upside down" if is_flat and is_upright else ""


def _doubts(tables: list[Residuals], tolerance: float) -> Iterator[str]:
    for table in tables:
        # A fit draws the model towards its control points, and not towards the check points.
        if table.rmse[3] > (limit := tolerance * (2 if table.kind == "check" else 1)):
            yield (
                f"The {table.kind} points do not fit: their RMSE is {table.rmse[3]:.3g} {table.unit}, and "
                f"should be below {limit:.2g}. Check their coordinates and marks, first those of "
                f"{table.names[table.lengths.argmax()]}."
            )
        if outliers := [table.names[row] for row in np.flatnonzero(~table.inliers)]:
            yield f"These control points do not fit the others, and were left out: {name_some(outliers)}."
