"""Adjusting the cameras to each round's patches, and deciding how many rounds there are."""

import logging
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from mvref.photogrammetry.adjustment.adjust import adjust, fit_points, residual_lengths
from mvref.photogrammetry.adjustment.bundle import Tracks
from mvref.photogrammetry.adjustment.gauge import frame_rotation_angles, free_poses, keep_world
from mvref.photogrammetry.adjustment.problem import Problem
from mvref.photogrammetry.adjustment.triangulation import held_out_costs, is_lower, refit_points, scene_depth
from mvref.photogrammetry.refine.geotags import Geotags
from mvref.photogrammetry.refine.intrinsics import Calibration, Calibrator
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.refine.shutter import MotionModel, ShutterFit, Timeline
from mvref.photogrammetry.refine.start import TRIAL_ANGLE, Start

_ROUNDS, _EXTRA_ROUNDS = 2, 2
_LOOSE_SCALE = 3.0  # standard deviations, before any residual is known
_PRIOR_DEGREES_OF_FREEDOM = 4  # with which a track is taken to fit as well as is usual

log = logging.getLogger(__name__)


class Rounds:
    """The cameras and tracks as the last round left them."""

    def __init__(
        self,
        start: Start,
        calibrator: Calibrator,
        timeline: Timeline,
        gps: Geotags,
        options: CameraOptions,
        is_users: bool,
    ) -> None:
        self.start, self.calibrator, self.gps, self.options = start, calibrator, gps, options
        self.settings, self.threads = options.tuning.adjustment, calibrator.threads
        self.cameras, self.calibration = start.cameras, start.calibration
        self.shutter = ShutterFit(timeline, options.tuning.shutter, self.threads)
        self.motions: MotionModel | None = None  # while the shutter is taken to roll
        # Keypoints connect the photos that patches do not reach, such as those taken by night.
        self.keypoints = start.tracks.thinned(self.settings.keypoints, len(self.cameras))
        self.patches, self.held_out, self.is_final = Tracks.empty(), Tracks.empty(), False
        self.scale = 1.0  # of the loss
        self.least_angle = 0.0 if is_users else TRIAL_ANGLE  # a mapper's poses are no prior

    def __iter__(self) -> Iterator[int]:
        """The pyramid level of each round. A coarse first one reaches further, and finds denser depths.

        A weakly connected camera can start far off and be found late, so rounds go on while one rotates
        beyond the rest, which rotate together when the principal point is set free.
        """
        planned, settled = self.options.rounds or _ROUNDS, np.radians(self.settings.settled_degrees)
        for done in range(planned + (0 if self.options.rounds else _EXTRA_ROUNDS)):
            self.is_final, before = done >= planned - 1, self.cameras
            yield int(done == 0 and not self.is_final)
            angles = frame_rotation_angles(self.cameras, before)
            log.debug("Round %d rotated cameras by at most %.3f degrees", done + 1, np.degrees(angles.max()))
            if self.is_final and angles.max() < settled + min(np.median(angles), settled):
                break

    def inliers(self, scales: float, least: float) -> Tracks:
        """The patches and the start's points, within so many loss scales, or `least` standard deviations."""
        tracks = Tracks.join([self.patches, refit_points(self.cameras, self.start.tracks, 1.0, self.threads)])
        return tracks.select(
            residual_lengths(self.cameras, tracks, self.threads) < max(scales * self.scale, least)
        )

    def adjust(self, patches: Tracks) -> None:
        if not len(patches):
            return
        patches = fit_points(self.cameras, patches, _LOOSE_SCALE, 2, self.threads)
        self.patches, self.held_out = patches.hold_out()
        if is_global := self.cameras.shutter is None and self.options.shutter != "rolling":
            self._fit()  # a rolling shutter has to beat the best global one
            if self.options.shutter == "global" or not self._shutter_trial(quick=True)[1]:
                return
        if self.motions is None or self.is_final:
            (model, rolls), now = self._shutter_trial(), self.cameras.shutter
            if not rolls and self.options.shutter == "auto":
                self.motions, self.cameras = None, replace(self.cameras, shutter=None)
            elif not (self.motions and now and np.array_equal(now.scans, model.shutter.scans)):
                self._switch_to(model)
        if self.motions or not is_global:
            self._fit()

    def seems_to_roll(self) -> bool:
        """Whether a rolling shutter would fit much better."""
        return len(self.patches) > 0 and all(self._shutter_trial(quick)[1] for quick in (True, False))

    def with_global_shutter(self, observe: Callable[["Rounds", int], Tracks] | None = None) -> "Rounds":
        """The best cameras for the photos as they are. `observe` aligns the patches for them anew.

        Free intrinsics take up a part of a rolling shutter's effect, and bend the model to match. So those
        that were found with the shutter rolling are held, unless free ones fit much better.
        """
        held, free = copy(self), self
        if self.motions is None:
            held._switch_to(self._shutter_trial()[0])
            held._fit()
        held.calibration = Calibration(held.cameras, mode="fixed")
        held.options = replace(self.options, shutter="global")
        held._switch_to(None)
        held._fit()
        if observe is not None:
            held.adjust(observe(held, 0))
        if self.calibration.mode == "fixed":
            return held
        if self.motions:
            (free := copy(held)).calibration = self.calibration
            free._fit()
        costs = [held_out_costs(rounds.cameras, held.held_out, free.scale) for rounds in (free, held)]
        return free if is_lower(costs[0], costs[1], self.calibrator.settings.bending_margin) else held

    def _fit(self) -> None:
        """Calibrate, and adjust twice: the second time, each track is weighted by how well it fitted."""
        tracks, scale = self._with_keypoints(self.patches)
        poses, before = self._poses(tracks, scale, TRIAL_ANGLE), self.cameras
        if self.motions and len(self.cameras) <= self.shutter.settings.most_photos:
            poses += self.motions.problem  # in a large set they would take most of the time
        given = replace(self.calibrator.given, means=self.gps.intrinsics(self.cameras, tracks))
        self.calibration, self.cameras = replace(self.calibrator, given=given).calibrate(
            self.calibration, self.cameras, tracks, self.held_out, poses, scale, self.is_final
        )
        if self.cameras is not before:
            self._take_points(fit_points(self.cameras, tracks, scale, 2, self.threads))
        self._adjust(self.patches)
        self._adjust(self._weighted_by_fit())
        self.scale = self._loss_scale(self.patches)

    def _shutter_trial(self, quick: bool = False) -> tuple[MotionModel, bool]:
        """The best motions, and whether the shutter rolls.

        Motions can also make up for wrong intrinsics, so both kinds of shutter get generous ones.
        """
        tracks, scale = self._with_keypoints(self.patches)

        def trial(calibration: Calibration) -> tuple[MotionModel, bool]:
            cameras = calibration.apply(self.cameras)
            problem = self._poses(tracks, scale) + calibration.problem(cameras, tracks, scale)
            return self.shutter.trial(cameras, tracks, self.held_out, problem, scale, quick)

        model, rolls = trial(widest := self.calibration.widest())
        if rolls and not model.follows_path and self.cameras.shutter is None:
            # Optical stabilisation moves the principal point from photo to photo, and follows no path either.
            rolls = trial(Calibration(self.cameras, widest.terms, "all", unshared=widest.terms))[1]
        return model, rolls

    def _switch_to(self, motions: MotionModel | None) -> None:
        self.motions = motions
        self.cameras = replace(self.cameras, shutter=motions.shutter if motions else None)
        self._adjust(self.patches)

    def _poses(self, tracks: Tracks, scale: float, least: float = 0.0) -> Problem:
        """Free poses, held near the given ones by at least the angle `least`, and more firmly near GPS."""
        by_gps = 3 * self.gps.deviation(self.cameras) / scene_depth(self.cameras, tracks)
        poses = free_poses(self.start.anchors, self.cameras, tracks, max(least, self.least_angle, by_gps))
        return poses + self.gps.prior(self.cameras, tracks, scale)

    def _adjust(self, patches: Tracks) -> None:
        (tracks, scale), cameras = self._with_keypoints(patches), self.cameras
        problem = self._poses(tracks, scale) + self.calibration.problem(cameras, tracks, scale)
        if self.motions:
            self.motions = self.shutter.learn(cameras, tracks, problem, scale, self.motions.spreads)
            cameras, problem = replace(cameras, shutter=self.motions.shutter), problem + self.motions.problem
        cameras, tracks, _ = adjust(cameras, tracks, problem, scale, self.threads, self.settings.iterations)
        self.cameras, tracks = keep_world(cameras, tracks, self.start.anchors)
        self._take_points(tracks)

    def _take_points(self, both: Tracks) -> None:
        self.keypoints = replace(self.keypoints, points=both.points[len(self.patches) :])
        self.patches = replace(self.patches, points=both.points[: len(self.patches)])

    def _loss_scale(self, tracks: Tracks) -> float:
        if not len(tracks):
            return _LOOSE_SCALE
        residuals = residual_lengths(self.cameras, tracks, self.threads)
        return self.settings.loss_scale * float(np.clip(np.median(residuals), 0.05, 100))

    def _weighted_by_fit(self) -> Tracks:
        """The patches, each weighted whole by its misfit: one on an outline is off in all its views.

        Long tracks count more: they have passed more tests, and are what keeps small errors from adding up.
        """
        patches = self.patches
        residuals = residual_lengths(self.cameras, patches, self.threads)
        squares = np.minimum(residuals, 4 * self._loss_scale(patches)) ** 2
        totals, freedoms = np.bincount(patches.point_of, squares), 2 * patches.lengths - 3
        usual = np.median(totals / freedoms) + 1e-12
        variances = (totals / usual + _PRIOR_DEGREES_OF_FREEDOM) / (freedoms + _PRIOR_DEGREES_OF_FREEDOM)
        weights = np.sqrt(patches.lengths / np.median(patches.lengths)) / variances**0.75
        return replace(patches, whitening=patches.whitening * weights[patches.point_of, None, None])

    def _with_keypoints(self, patches: Tracks) -> tuple[Tracks, float]:
        """The patches and the keypoints, whose noise is as their residuals show it; and the loss scale."""
        scale, keypoints = self._loss_scale(patches), self.keypoints
        weight = self.settings.keypoint_weight * scale / self._loss_scale(keypoints)
        return Tracks.join([patches, replace(keypoints, whitening=weight * keypoints.whitening)]), scale
