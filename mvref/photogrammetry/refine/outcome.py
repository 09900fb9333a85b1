"""Deciding which of the new cameras to hand back, and putting the result together."""

from dataclasses import dataclass, replace

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.colmap.model import build_model
from mvref.io.scene import name_some
from mvref.photogrammetry.adjustment.adjust import adjust
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label
from mvref.photogrammetry.adjustment.gauge import frame_rotation_angles, free_poses
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.adjustment.triangulation import (
    held_out_costs,
    parallax_angles,
    refit_points,
    scene_depth,
)
from mvref.photogrammetry.check.fit import Fit
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.matches import reduced_pixel_sizes
from mvref.photogrammetry.check.result import CheckResult
from mvref.photogrammetry.check.seeds import MOSTLY_REPEATED
from mvref.photogrammetry.check.verdict import BAD, BETTER, WORSE, assess, compare
from mvref.photogrammetry.refine.intrinsics import describe_changes
from mvref.photogrammetry.refine.result import CameraResult, PhotoChange
from mvref.photogrammetry.refine.rounds import Rounds
from mvref.photogrammetry.refine.start import LEAST_OBSERVATIONS
from mvref.threads import ONE_THREAD

_MUCH_WORSE = 1.5  # times the error of a photo's given camera, and of the typical new one
_JUSTIFIED_ROTATION = 5.0  # times the given cameras' error, by which new ones that are still bad may differ
NO_EVIDENCE = "the photos give too little evidence to judge others by"
NONE_BETTER = "no others fit the photos clearly better"
_NO_PHOTO = "they have no photo"
_POINT_ERROR = 2.0  # pixels of a reduced photo, or COLMAP's 4 of a full one, up to which an observation stays
_LEAST_PARALLAX = np.radians(1.0)  # of a new point
_LEAST_FITTING = 0.75  # of the given observations
_NEIGHBOURS = 4  # that a camera which was not refined moves with
_ENOUGH_POINTS, _MOST_POINTS = 30, 500  # of theirs, which it has to see


def judge_given(judge: Judge, given: CameraSet) -> Fit:
    """The fit of the given cameras. Refuses those in another convention or other units than their file's."""
    fit = judge.fit(given)
    for finding in assess(judge, fit).findings:
        if finding.hopeless:
            raise InputError(finding.text[0].lower() + finding.text[1:])
    return fit


@dataclass(frozen=True)
class Outcome:
    """The given cameras and their fit, which new ones have to beat."""

    given: GivenModel
    judge: Judge
    before: Fit
    is_users: bool  # or else new cameras need only be no worse
    calibrated: bool  # whether the focal lengths are known

    @property
    def can_be_judged(self) -> bool:
        return (
            self.before.evidence.repeated <= MOSTLY_REPEATED and not np.isnan(self.before.photo_errors).all()
        )

    def kept(self, cause: str, found: Tracks) -> CameraResult:
        """The result with the given cameras. `found` become the points of a model that has none."""
        causes = np.where(self.judge.photos.present, cause, _NO_PHOTO)
        return self._result(self.before, causes, found, found.observations_by_image(len(causes)))

    def of(self, rounds: Rounds) -> CameraResult:
        """The result with those of the new cameras that are better."""
        given, before, new, start = self.given, self.before, rounds.cameras, rounds.start
        counts = (tracks := rounds.inliers(4, 4)).observations_by_image(len(new))
        refined = (np.bincount(new.frame_of, counts) >= LEAST_OBSERVATIONS)[new.frame_of]
        causes = np.where(
            self.judge.photos.present, "they have too few points in common with other photos", _NO_PHOTO
        )
        found = Tracks.join([rounds.patches, rounds.held_out, start.matched_tracks])
        if not refined.any():
            return self.kept(NO_EVIDENCE, found)

        def with_only(images: np.ndarray) -> Fit:
            """The fit of the new cameras for these images (I,), with the others moved along."""
            steady = tracks.select((images & ~start.placed_again[new.frame_of])[tracks.image_of])
            mixed, others = _mixed(given.cameras, new, images), np.bincount(new.frame_of, images) == 0
            return self.judge.fit(_with_neighbours(given.cameras, mixed, steady, others))

        after = with_only(refined)
        worse = refined & (after.photo_errors > _MUCH_WORSE * np.maximum(before.photo_errors, after.error))
        if worse.any():
            followed = with_only(refined & ~np.isin(new.frame_of, new.frame_of[worse]))
            worse = np.isin(new.frame_of, new.frame_of[worse & (followed.photo_errors < after.photo_errors)])
            causes, refined = np.where(worse, "that fits their photos better", causes), refined & ~worse
            after = with_only(refined)
        if cause := self._why_not(after):
            return self.kept(cause, found)
        result = self._result(after, np.where(refined, "", causes), found, counts)
        notes = [*describe_changes(given.cameras, after.cameras, refined), *result.notes]
        if placed := np.array(given.names)[start.placed_again[new.frame_of] & refined].tolist():
            notes.append(
                f"Placed again from matches, because their cameras did not fit: {name_some(placed)}."
            )
        return replace(result, notes=tuple(notes), motions=given.motions(after.cameras))

    def _why_not(self, after: Fit) -> str | None:
        """The reason for not handing back the new cameras, if there is one."""
        comparison, before = compare(after, self.before), self.before
        if comparison.dispute:
            return f"new cameras would {comparison.dispute}"
        if comparison.verdict != BETTER if self.is_users else comparison.verdict == WORSE:
            return NONE_BETTER
        # Wrong cameras can fit better than nearly right ones: a wreck has to be paid for with a good fit.
        focal = np.median([camera.focal_length / max(camera.size) for camera in after.cameras.intrinsics])
        error = before.error / (focal * np.median(before.evidence.sizes.max(axis=1)))
        angle = np.median(frame_rotation_angles(after.cameras, before.cameras))
        if self.is_users and angle > _JUSTIFIED_ROTATION * error and assess(self.judge, after).verdict == BAD:
            return "the only ones that fit better are far from them, and bad too"
        return None

    def _result(self, after: Fit, causes: np.ndarray, found: Tracks, counts: np.ndarray) -> CameraResult:
        """`causes` (I,) say why a photo was not refined, and are empty if it was."""
        given, before, cameras, improved = self.given, self.before, after.cameras, after is not self.before
        angles = improved * np.degrees(frame_rotation_angles(cameras, given.cameras))[cameras.frame_of]
        steps = given.unit * np.linalg.norm(cameras.centres - given.cameras.centres, axis=1)
        model, notes = model_with_points(given, cameras, (causes == "") | (steps > 0), found, self.judge)
        columns = before.photo_errors, after.photo_errors, counts, angles, steps
        changes = dict(zip(given.names, map(PhotoChange, *(c.tolist() for c in columns)), strict=True))
        kept = {name: cause for name, cause in zip(given.names, causes.tolist(), strict=True) if cause}
        fits = after, before if improved else None
        check = CheckResult.of(self.judge, *fits, model=model, refined=True, calibrated=self.calibrated)
        errors = before.error, after.error
        return CameraResult(model, improved, *errors, kept, notes, 0.0, check, changes, given.given_motions)


def _mixed(given: CameraSet, new: CameraSet, refined: np.ndarray) -> CameraSet:
    """The given cameras, with the frames and intrinsics of the refined images (I,) replaced.

    The given intrinsics keep their numbers. Those of a camera that was split come after them.
    """
    intrinsics, camera_of = list(given.intrinsics), given.camera_of.copy()
    for number, images in rows_by_label(given.camera_of):
        images = images[refined[images]]
        if len(set(new.camera_of[images])) == 1:
            intrinsics[number] = new.camera(images[0])
        else:
            camera_of[images] = len(intrinsics) + np.arange(len(images))
            intrinsics += [new.camera(image) for image in images]
    mixed = given.with_frames_of(new, np.bincount(given.frame_of, refined) > 0)
    return replace(mixed, intrinsics=tuple(intrinsics), camera_of=camera_of, cam_from_rig=new.cam_from_rig)


def _with_neighbours(given: CameraSet, new: CameraSet, tracks: Tracks, frames: np.ndarray) -> CameraSet:
    """`new`, in which each of the `frames` (F,) sees the refined scene as it saw the given one.

    The `tracks` fit the new cameras, and give the scene's points under both sets. A frame that sees none of
    them keeps its pose.
    """
    if not frames.any() or not len(tracks := tracks.thinned(_MOST_POINTS // 2, len(given))):
        return new
    # Poses without motions may be the best for a global shutter, or a tracker's, of the middle rows.
    meanings = [given, replace(given, shutter=given.shutter or new.shutter)]
    meant = min(meanings, key=lambda cameras: held_out_costs(cameras, tracks, 2.0).sum())
    before, parts = refit_points(meant, tracks, 2.0).points, []
    points_of = {image: tracks.point_of[rows] for image, rows in rows_by_label(tracks.image_of)}
    seeing, poses = np.array([*points_of]), np.hstack([given.centres / scene_depth(new, tracks), given.axes])
    for image in np.flatnonzero(frames[given.frame_of]).tolist():
        nearest = seeing[np.argsort(np.linalg.norm(poses[seeing] - poses[image], axis=1))[:_NEIGHBOURS]]
        for points in (np.unique(np.concatenate([points_of[n] for n in nearest])), np.arange(len(tracks))):
            pixels = given[image].project(before[points := points[:: len(points) // _MOST_POINTS + 1]])
            if (count := (shown := given.camera(image).shows(pixels)).sum()) >= _ENOUGH_POINTS:
                seen = tracks.points[points[shown]], np.arange(count), np.full(count, image), pixels[shown]
                parts.append(Tracks.of(*seen, np.ones(count)))
                break
    problem, moved = (
        free_poses(new, new, seen_by_frames := Tracks.join(parts), least=0.3),
        replace(new, shutter=None),
    )
    for _ in range(2 if parts else 0):
        scale = 2 * float(np.clip(np.median(seen_by_frames.errors(moved)), 1e-3, 1e3))
        moved = adjust(moved, seen_by_frames, problem, scale, ONE_THREAD, hold_points=True).cameras
    return replace(moved, shutter=new.shutter)


def model_with_points(
    given: GivenModel, cameras: CameraSet, changed: np.ndarray, found: Tracks, judge: Judge
) -> tuple[pycolmap.Reconstruction, tuple[str, ...]]:
    """The model and sentences. Its points follow the `changed` cameras (I,), and those `found` are added.

    If no camera changed, no point does, and only a model without points gets ours.
    """
    records, old, threads, dropped = given.with_cameras(cameras, changed), given.tracks(), judge.threads, 0
    limits = np.maximum(_POINT_ERROR * reduced_pixel_sizes(judge.photos), 4.0)
    is_spherical = np.array([camera.is_spherical for camera in cameras.intrinsics])[cameras.camera_of]

    def in_front(tracks: Tracks) -> np.ndarray:
        """COLMAP cannot project what a fisheye sees beyond 90 degrees, and takes it for an infinite error."""
        return is_spherical[tracks.image_of] | (tracks.local_points(cameras)[:, 2] > 0)

    if changed.any() and len(old):
        seen = old.lengths > 0
        old.points[seen] = refit_points(cameras, old.select_points(seen), 2.0, threads).points
        errors, in_tracks = old.errors(cameras), old.lengths[old.point_of] > 1
        fitting = errors < limits[old.image_of]
        # If many do not fit, the 2D points are wrong, and the others fit by chance.
        fitting &= fitting[in_tracks].sum() >= _LEAST_FITTING * in_tracks.sum()
        given.move_points(records, old, errors, fitting & in_front(old))
        dropped = len(old) - len(records.points.ids)
    if changed.any() or not len(old):
        found = refit_points(cameras, found.select_points(given.are_new(records, found)), 2.0, threads)
        found = found.select((found.errors(cameras) < limits[found.image_of]) & in_front(found))
        found = found.select_points(parallax_angles(cameras, found) > _LEAST_PARALLAX)
        colours = np.empty((len(found), 3), np.uint8)

        def colour(group: tuple[int, np.ndarray]) -> None:
            colours[group[1]] = judge.photos.colours(group[0], found.pixels[found.starts[group[1]]])

        threads.map(colour, list(rows_by_label(found.image_of[found.starts[:-1]])))
        given.add_points(records, found, found.errors(cameras), colours)
    note = f"Left out {dropped:,} of the {len(old):,} given points, which no two cameras confirm."
    return build_model(records), (note,) if dropped else ()
