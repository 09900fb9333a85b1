"""The world that control points give, and how well they fit it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvref.errors import InputError
from mvref.geometry.cameras import PosedCamera
from mvref.io.scene import name_some
from mvref.photogrammetry.formats.control import Control, ControlPoint
from mvref.photogrammetry.geometry.crs import east_north_up
from mvref.photogrammetry.geometry.level import Up
from mvref.photogrammetry.geometry.survey import Intersection, fit_control, intersect, spreads
from mvref.photogrammetry.geometry.world import Residuals, World

TOLERANCE = 0.005  # of the points' spread: by how much a sound point may be off
_MARK_ERROR = 2.0  # px; the tolerance is at least what this does to a point
_BAD = 10  # times the tolerance
_CLEARLY = 3  # how many times better one reading of the file must fit than another
_NEARBY = 20_000  # metres from the photos' GPS positions to the points
_SWAPPED = "Give the easting or longitude first, or name the columns in a header."


class _Fit(NamedTuple):
    world: World
    inliers: np.ndarray  # (N,) bool, of the fitted points
    residuals: np.ndarray  # (N, 3), of all points
    error: float  # their median length, in the model's unit


def with_location_checked(control: Control, gps: list[np.ndarray]) -> Control:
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


def control_world(
    control: Control, cameras: Mapping[str, PosedCamera], up: Up, otherwise: Callable[[], World]
) -> World:
    """The points' world. If they lie on one line, they give only their scale to the world of `otherwise`."""
    system, (points, found, notes) = control.system, _intersected(control, cameras)
    given, positions = np.array([f.point for f in found]), np.array([point.position for point in points])
    fitted = np.array([point.name not in control.check_points for point in points])
    if fitted.sum() < 2:
        raise InputError(f"{control.path}: fewer than two of its points can be fitted. {' '.join(notes)}")
    length, is_wide = spreads(given[fitted])
    if control.check_points and not is_wide:
        raise InputError(f"{control.path}: the check points leave no three points that are off one line")
    tolerance = max(TOLERANCE * length, _MARK_ERROR * float(np.median([f.deviation for f in found])))

    def fit(coordinates: np.ndarray, height_unit: float) -> _Fit:
        measured, place = system.cartesian(coordinates, height_unit)
        world, inliers = fit_control(given[fitted], measured[fitted], tolerance, up)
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
        if names:
            tables.append(
                Residuals(kind, system.unit, axes, names, best.residuals[rows], inliers[rows], marks)
            )
    if is_wide:
        origin = "" if is_grid else f", as metres east, north and up from {points[0].name}"
        lead = [f"The world is that of {best.inliers.sum()} control points in {system.name}{origin}."]
    else:
        base, scale = otherwise(), world.scale
        lead = [*base.notes, f"{len(points)} control points on one line give only the scale: {scale:.6g}."]
        world = replace(base, translation=base.translation * scale / base.scale, scale=scale)
    doubts, is_bad = (
        (*control.doubts, *_doubts(tables, tolerance * world.scale)),
        best.error > _BAD * tolerance,
    )
    return replace(world, notes=(*lead, *notes), residuals=tuple(tables), doubts=doubts, is_bad=is_bad)


def _intersected(
    control: Control, cameras: Mapping[str, PosedCamera]
) -> tuple[list[ControlPoint], list[Intersection], list[str]]:
    """The points that can be placed in the model, where they are, and sentences on the others."""
    points, found, causes = [], [], dict[str, list[str]]()
    for point in control.points:
        names = [name for name in point.pixels if name in cameras]
        if met := intersect([cameras[n] for n in names], np.array([point.pixels[n] for n in names])):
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
    world = fit_control(given, measured, tolerance, up)[0]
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
