"""Deciding which of the new cameras to hand back, and putting the result together."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.colmap.model import build_model
from mvref.io.colmap.model_records import ModelRecords
from mvref.io.scene import name_some
from mvref.photogrammetry.adjustment.adjust import residual_lengths
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label
from mvref.photogrammetry.adjustment.gauge import frame_rotation_angles
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.adjustment.triangulation import parallax_angles, refit_points
from mvref.photogrammetry.check.evidence import MOSTLY_REPEATED
from mvref.photogrammetry.check.fit import Fit
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.matches import reduced_pixel_sizes
from mvref.photogrammetry.check.result import CheckResult
from mvref.photogrammetry.check.verdict import BAD, BETTER, assess, compare
from mvref.photogrammetry.refine.follow import follow_neighbours
from mvref.photogrammetry.refine.intrinsics import describe_changes
from mvref.photogrammetry.refine.result import CameraResult, PhotoChange
from mvref.photogrammetry.refine.start import LEAST_OBSERVATIONS, Start
from mvref.photogrammetry.stereo.photos import Photos
from mvref.threads import Threads

_MUCH_WORSE = 1.5  # times the error of a photo's given camera, and of the typical new one
_JUSTIFIED_TURN = 5.0  # times the given cameras' error, by which new ones that are still bad may differ
NO_EVIDENCE = "the photos give too little evidence to judge others by"
NONE_BETTER = "no others fit the photos clearly better"
_NO_PHOTO = "they have no photo"
_POINT_ERROR = 2.0  # pixels of a reduced photo, or COLMAP's 4 of a full one, up to which an observation stays
_LEAST_PARALLAX = np.radians(1.0)  # of a new point
_LEAST_FITTING = 0.75  # of the given observations


class Refinement(NamedTuple):
    cameras: CameraSet
    start: Start
    patches: Tracks  # that were adjusted
    held_out: Tracks
    scale: float  # of the loss


def judge_given(judge: Judge, given: CameraSet) -> Fit:
    """Refuses cameras that were written in another convention or other units than their file's."""
    fit = judge.fit(given)
    for finding in assess(judge, fit).findings:
        if finding.hopeless:
            raise InputError(finding.text[0].lower() + finding.text[1:])
    return fit


def can_be_judged(before: Fit) -> bool:
    """Whether there is evidence by which other cameras could be found better."""
    return before.evidence.repeated <= MOSTLY_REPEATED and not np.isnan(before.photo_errors).all()


def keep_given(given: GivenModel, judge: Judge, before: Fit, cause: str, found: Tracks) -> CameraResult:
    """`found` become the points of a model that has none."""
    nothing = np.zeros(len(given.names), bool)
    model = _model(given, given.cameras, nothing, found, judge.photos, judge.threads)[0]
    errors, reasons = before.photo_errors.tolist(), np.where(judge.photos.present, cause, _NO_PHOTO)
    counts = found.observations_by_image(len(nothing)).tolist()
    changes = {n: PhotoChange(e, e, c, 0.0, 0.0) for n, e, c in zip(given.names, errors, counts, strict=True)}
    kept, check = dict(zip(given.names, reasons.tolist(), strict=True)), CheckResult.of(judge, before)
    return CameraResult(
        model, False, before.error, before.error, kept, (), 0.0, check, changes, given.given_motions
    )


def conclude(given: GivenModel, refinement: Refinement, judge: Judge, before: Fit) -> CameraResult:
    photos, new, start = judge.photos, refinement.cameras, refinement.start
    photos.forget()
    tracks = Tracks.join([refinement.patches, refit_points(new, start.tracks, 1.0, judge.threads)])
    tracks = tracks.select(residual_lengths(new, tracks, judge.threads) < max(4 * refinement.scale, 4))
    counts = tracks.observations_by_image(len(new))
    refined = (np.bincount(new.frame_of, counts) >= LEAST_OBSERVATIONS)[new.frame_of]
    reasons = np.where(photos.present, "they have too few points in common with other photos", _NO_PHOTO)
    found = Tracks.join([refinement.patches, refinement.held_out, start.matched_tracks])
    if not refined.any():
        return keep_given(given, judge, before, NO_EVIDENCE, found)

    def with_only(images: np.ndarray) -> Fit:
        """The new cameras for these images (I,), and the others moved along."""
        steady = tracks.select((images & ~start.placed_again[new.frame_of])[tracks.image_of])
        frames = np.bincount(new.frame_of, images) == 0
        return judge.fit(follow_neighbours(given.cameras, _mixed(given.cameras, new, images), steady, frames))

    after = with_only(refined)
    worse = refined & (after.photo_errors > _MUCH_WORSE * np.maximum(before.photo_errors, after.error))
    if worse.any():
        followed = with_only(refined & ~np.isin(new.frame_of, new.frame_of[worse]))
        worse = np.isin(new.frame_of, new.frame_of[worse & (followed.photo_errors < after.photo_errors)])
        reasons, refined = np.where(worse, "that fits their photos better", reasons), refined & ~worse
        after = with_only(refined)
    if cause := _why_not(judge, before, after):
        return keep_given(given, judge, before, cause, found)

    cameras = after.cameras
    turns = np.degrees(frame_rotation_angles(cameras, given.cameras))[cameras.frame_of]
    steps = given.unit * np.linalg.norm(cameras.centres - given.cameras.centres, axis=1)
    model, notes = _model(given, cameras, refined | (steps > 0), found, photos, judge.threads)
    notes = describe_changes(given.cameras, cameras, refined) + notes
    if (placed := start.placed_again[new.frame_of] & refined).any():
        names = name_some(np.array(given.names)[placed].tolist())
        notes.append(f"Placed again from matches, because their cameras did not fit: {names}.")
    columns = before.photo_errors, after.photo_errors, counts, turns, steps
    changes = map(PhotoChange, *(column.tolist() for column in columns))
    return CameraResult(
        model=model,
        improved=True,
        error_before=before.error,
        error_after=after.error,
        kept={given.names[image]: str(reasons[image]) for image in np.flatnonzero(~refined)},
        notes=tuple(notes),
        seconds=0.0,
        check=CheckResult.of(judge, after, before),
        _photos=dict(zip(given.names, changes, strict=True)),
        motions=given.motions(cameras),
    )


def _why_not(judge: Judge, before: Fit, after: Fit) -> str | None:
    """The reason for not handing back the new cameras, if there is one."""
    comparison = compare(after, before)
    if comparison.dispute:
        return f"new cameras would {comparison.dispute}"
    if comparison.verdict != BETTER:
        return NONE_BETTER
    # Wrong cameras can fit better than nearly right ones: a wreck has to be paid for with a good fit.
    focal = np.median([lens.focal_length / max(lens.size) for lens in after.cameras.lenses])
    miss = before.error / (focal * np.median(before.evidence.sizes.max(axis=1)))
    turn = np.median(frame_rotation_angles(after.cameras, before.cameras))
    if turn > _JUSTIFIED_TURN * miss and assess(judge, after).verdict == BAD:
        return "the only ones that fit better are far from them, and bad too"
    return None


def _mixed(given: CameraSet, new: CameraSet, refined: np.ndarray) -> CameraSet:
    """The given cameras, with the frames and lenses of the refined images (I,) replaced.

    The given lenses keep their numbers. Those of a camera that was split come after them.
    """
    lenses, lens_of = list(given.lenses), given.lens_of.copy()
    for number, images in rows_by_label(given.lens_of):
        images = images[refined[images]]
        if len(set(new.lens_of[images])) == 1:
            lenses[number] = new.lens(images[0])
        else:
            lens_of[images] = len(lenses) + np.arange(len(images))
            lenses += [new.lens(image) for image in images]
    frames = np.bincount(given.frame_of, refined) > 0
    return replace(given.with_frames_of(new, frames), lenses=tuple(lenses), lens_of=lens_of)


def _model(
    given: GivenModel,
    cameras: CameraSet,
    changed: np.ndarray,
    found: Tracks,
    photos: Photos,
    threads: Threads,
) -> tuple[pycolmap.Reconstruction, list[str]]:
    """The given points follow the cameras, and ours are added. If no camera changed, no point does."""
    records, notes, own = given.with_cameras(cameras, changed), [], given.tracks()
    if changed.any() and len(own):
        own = own.with_points_of(
            refit_points(cameras, own.select_points(own.lengths > 0), 2.0, threads), own.lengths > 0
        )
        errors = own.errors(cameras)
        fitting = errors < _error_limits(photos)[own.image_of]
        # If many miss, the 2D points are wrong, and the others fit by chance.
        in_tracks = own.lengths[own.point_of] > 1
        fitting &= fitting[in_tracks].sum() >= _LEAST_FITTING * in_tracks.sum()
        given.move_points(records, own, errors, fitting)
        if dropped := len(own) - len(records.points.ids):
            notes.append(
                f"Left out {dropped:,} of the {len(own):,} given points, which no two cameras confirm."
            )
    if changed.any() or not len(own):
        add_points(given, records, cameras, found, photos, threads)
    return build_model(records), notes


def add_points(
    given: GivenModel,
    records: ModelRecords,
    cameras: CameraSet,
    tracks: Tracks,
    photos: Photos,
    threads: Threads,
) -> None:
    """Add the tracks that fit the cameras, coloured from as few photos as show them all."""
    tracks = refit_points(cameras, tracks.select_points(given.are_new(records, tracks)), 2.0, threads)
    tracks = tracks.select(tracks.errors(cameras) < _error_limits(photos)[tracks.image_of])
    tracks = tracks.select_points(parallax_angles(cameras, tracks) > _LEAST_PARALLAX)
    colours = np.empty((len(tracks), 3), np.uint8)

    def colour(rows: np.ndarray) -> None:
        colours[tracks.point_of[rows]] = photos.colours(tracks.image_of[rows[0]], tracks.pixels[rows])

    threads.map(colour, tracks.cover())
    given.add_points(records, tracks, tracks.errors(cameras), colours)


def _error_limits(photos: Photos) -> np.ndarray:
    return np.maximum(_POINT_ERROR * reduced_pixel_sizes(photos), 4.0)
