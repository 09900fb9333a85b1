"""Adjusting the cameras to each round's patches, and deciding how many rounds there are."""

import logging
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from mvref.photogrammetry.adjustment.adjust import adjust, fit_points, residual_lengths
from mvref.photogrammetry.adjustment.bundle import Tracks
from mvref.photogrammetry.adjustment.gauge import frame_rotation_angles, free_poses, keep_world
from mvref.photogrammetry.adjustment.triangulation import refit_points
from mvref.photogrammetry.refine.held_out import hold_out, judge
from mvref.photogrammetry.refine.intrinsics import Calibration, Calibrator
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.refine.outcome import Refinement
from mvref.photogrammetry.refine.shutter import MotionModel, ShutterFit, Timeline
from mvref.photogrammetry.refine.start import Start

_ROUNDS, _EXTRA_ROUNDS = 2, 2
_LOOSE_SCALE = 3.0  # standard deviations, before any residual is known
_PRIOR_DEGREES_OF_FREEDOM = 4  # with which a track is taken to fit as well as is usual

log = logging.getLogger(__name__)


class Rounds:
    """The cameras and tracks as the last round left them."""

    def __init__(
        self, start: Start, calibrator: Calibrator, timeline: Timeline, options: CameraOptions
    ) -> None:
        self.start, self.calibrator, self.options = start, calibrator, options
        self.settings, self.threads = options.tuning.adjustment, calibrator.threads
        self.cameras, self.calibration = start.cameras, start.calibration
        self.shutter = ShutterFit(timeline, options.tuning.shutter, self.threads)
        self.motions: MotionModel | None = None  # while the shutter is taken to roll
        # Keypoints tie in the photos that patches do not reach, such as those taken by night.
        self.keypoints = start.tracks.thinned(self.settings.keypoints, len(self.cameras))
        self.patches, self.is_final = Tracks.empty(), False
        self.refinement = Refinement(self.cameras, start, self.patches, Tracks.empty(), 1.0)

    def __iter__(self) -> Iterator[int]:
        """The pyramid level of each round. A coarse first one reaches further, and finds denser depths.

        A weakly tied camera can start far off and be found late, so rounds go on while one turns beyond the
        rest, which turn together when the principal point is set free.
        """
        planned, settled = self.options.rounds or _ROUNDS, np.radians(self.settings.settled_degrees)
        for done in range(planned + (0 if self.options.rounds else _EXTRA_ROUNDS)):
            self.is_final, before = done >= planned - 1, self.cameras
            yield int(done == 0 and not self.is_final)
            turned = frame_rotation_angles(self.cameras, before)
            log.debug("Round %d turned cameras by at most %.3f degrees", done + 1, np.degrees(turned.max()))
            if self.is_final and turned.max() < settled + min(np.median(turned), settled):
                break

    def seeds(self) -> Tracks:
        """Points that roughly give the scene's depth."""
        if not len(self.patches):
            return self.start.tracks
        seeds = Tracks.join([self.patches, refit_points(self.cameras, self.start.tracks, 1.0, self.threads)])
        return seeds.select(
            residual_lengths(self.cameras, seeds, self.threads) < max(3 * self.refinement.scale, 2)
        )

    def adjust(self, patches: Tracks) -> None:
        if not len(patches):
            return
        self.patches, held_out = hold_out(fit_points(self.cameras, patches, _LOOSE_SCALE, 2, self.threads))
        if is_global := self.cameras.shutter is None and self.options.shutter != "rolling":
            self._fit(held_out)  # a rolling shutter has to beat the best global one
            if self.options.shutter == "global" or not self._shutter_trial(held_out, quick=True)[1]:
                return
        if self.motions is None or self.is_final:
            self._choose_shutter(held_out)
        if self.motions or not is_global:
            self._fit(held_out)

    def _fit(self, held_out: Tracks) -> None:
        """Calibrate, and adjust twice: the second time, each track is weighted by how well it fitted."""
        if self.options.intrinsics != "fixed":
            self._calibrate(held_out)
        self._adjust(self.patches)
        self._adjust(self._weighted_by_fit())
        scale = self._loss_scale(self.patches)
        self.refinement = Refinement(self.cameras, self.start, self.patches, held_out, scale)

    def seems_to_roll(self) -> bool:
        """Whether a rolling shutter would fit much better."""
        trials = (self._shutter_trial(self.refinement.held_out, quick)[1] for quick in (True, False))
        return len(self.patches) > 0 and all(trials)

    def with_global_shutter(self, observe: Callable[["Rounds", int], Tracks] | None = None) -> Refinement:
        """The best cameras for the photos as they are. `observe` aligns the patches for them anew.

        Free intrinsics take up a part of a rolling shutter's effect, and bend the model to match. So those
        that were found with the shutter rolling are held, unless free ones fit much better.
        """
        held = copy(self)
        if held.motions is None:
            held._switch_to(held._shutter_trial(self.refinement.held_out)[0])
            held._calibrate(self.refinement.held_out)
            held._adjust(held.patches)
        held.calibration = Calibration(held.cameras.lenses, held.cameras.lens_of, mode="fixed")
        held.options = replace(self.options, intrinsics="fixed", shutter="global")
        held._switch_to(None)
        held._fit(self.refinement.held_out)
        if observe is not None:
            held.adjust(observe(held, 0))
        if self.options.intrinsics == "fixed":
            return held.refinement
        free = copy(held if self.motions else self)
        if self.motions:
            free.options = self.options
            free._fit(held.refinement.held_out)
        held_out, scale = held.refinement.held_out, free.refinement.scale
        verdicts = judge(free.cameras, held_out, scale), judge(held.cameras, held_out, scale)
        is_better = verdicts[0].beats(verdicts[1], self.calibrator.settings.bending_margin)
        return free.refinement if is_better else held.refinement

    def _shutter_trial(self, held_out: Tracks, quick: bool = False) -> tuple[MotionModel, bool]:
        """Motions can also make up for wrong intrinsics, so both kinds of shutter get generous ones."""
        tracks, scale = self._with_keypoints(self.patches)
        poses = free_poses(self.start.anchors, self.cameras, tracks)

        def trial(lenses: Calibration) -> tuple[MotionModel, bool]:
            problem = poses + lenses.problem(tracks, scale)
            return self.shutter.trial(lenses.apply(self.cameras), tracks, held_out, problem, scale, quick)

        model, rolls = trial(self.calibration.widest())
        if rolls and not model.follows_path and self.cameras.shutter is None:
            # Optical stabilisation moves the principal point from photo to photo, and follows no path either.
            rolls = trial(Calibration.per_photo(self.cameras).widest())[1]
        return model, rolls

    def _choose_shutter(self, held_out: Tracks) -> None:
        (model, rolls), now = self._shutter_trial(held_out), self.cameras.shutter
        if not rolls and self.options.shutter == "auto":
            if now is not None:
                self._switch_to(None)
        elif not (self.motions and now and np.array_equal(now.scans, model.shutter.scans)):
            self._switch_to(model)

    def _switch_to(self, motions: MotionModel | None) -> None:
        self.motions, self.cameras = (
            motions,
            replace(self.cameras, shutter=motions.shutter if motions else None),
        )
        self._adjust(self.patches)

    def _calibrate(self, held_out: Tracks) -> None:
        tracks, scale = self._with_keypoints(self.patches)
        poses = free_poses(self.start.anchors, self.cameras, tracks)
        if self.motions and len(self.cameras) <= self.shutter.settings.most_photos:
            poses += self.motions.problem  # in a large set they would take most of the time
        self.calibration, self.cameras = self.calibrator.calibrate(
            self.cameras, tracks, held_out, poses, scale, self.is_final
        )
        self.patches = fit_points(self.cameras, self.patches, scale, 2, self.threads)
        self.keypoints = fit_points(self.cameras, self.keypoints, scale, 2, self.threads)

    def _adjust(self, patches: Tracks) -> None:
        (tracks, scale), anchors, cameras = self._with_keypoints(patches), self.start.anchors, self.cameras
        problem = free_poses(anchors, cameras, tracks) + self.calibration.problem(tracks, scale)
        if self.motions:
            self.motions = self.shutter.learn(cameras, tracks, problem, scale, self.motions.spreads)
            cameras, problem = replace(cameras, shutter=self.motions.shutter), problem + self.motions.problem
        cameras, tracks, _ = adjust(cameras, tracks, problem, scale, self.threads, self.settings.iterations)
        self.cameras, tracks = keep_world(cameras, tracks, anchors)
        self.patches = replace(self.patches, points=tracks.points[: len(patches)])
        self.keypoints = replace(self.keypoints, points=tracks.points[len(patches) :])

    def _loss_scale(self, tracks: Tracks) -> float:
        return self._loss_scale_of(residual_lengths(self.cameras, tracks, self.threads))

    def _loss_scale_of(self, residuals: np.ndarray) -> float:
        if not len(residuals):
            return _LOOSE_SCALE
        return self.settings.loss_scale * float(np.clip(np.median(residuals), 0.05, 100))

    def _weighted_by_fit(self) -> Tracks:
        """A patch on an outline or a highlight is off in all its views, so a track's misfit weighs it whole.

        Long tracks count more: they have passed more tests, and are what keeps small errors from adding up.
        """
        patches = self.patches
        residuals = residual_lengths(self.cameras, patches, self.threads)
        squares = np.minimum(residuals, 4 * self._loss_scale_of(residuals)) ** 2
        totals, freedoms = np.bincount(patches.point_of, squares), 2 * patches.lengths - 3
        usual = np.median(totals / freedoms) + 1e-12
        variances = (totals / usual + _PRIOR_DEGREES_OF_FREEDOM) / (freedoms + _PRIOR_DEGREES_OF_FREEDOM)
        weights = np.sqrt(patches.lengths / np.median(patches.lengths)) / variances**0.75
        return replace(patches, whitening=patches.whitening * weights[patches.point_of, None, None])

    def _with_keypoints(self, patches: Tracks) -> tuple[Tracks, float]:
        """Both kinds, with the keypoints' noise as their residuals show it; and the scale for the loss."""
        scale, keypoints = self._loss_scale(patches), self.keypoints
        weight = self.settings.keypoint_weight * scale / self._loss_scale(keypoints)
        return Tracks.join([patches, replace(keypoints, whitening=weight * keypoints.whitening)]), scale
