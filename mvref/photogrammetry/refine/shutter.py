"""Whether the shutter rolls, along which axis, and the priors that hold the photos' motions."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvref.geometry.shutter import PhotoMotion, Shutter
from mvref.photogrammetry.adjustment.adjust import adjust, residual_lengths
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label
from mvref.photogrammetry.adjustment.gauge import held_scale
from mvref.photogrammetry.adjustment.motion import Motions, learn_spreads, motion_priors, path_velocities
from mvref.photogrammetry.adjustment.problem import Problem
from mvref.photogrammetry.adjustment.triangulation import held_out_costs, is_lower, scene_depth
from mvref.photogrammetry.refine.options import ShutterSettings
from mvref.threads import Threads

_LEAST_RESTART = 0.05  # a spread that has shrunk to nothing could not grow again
_PHOTOS_OF_A_SENSOR = 3  # on average; with fewer to a camera, photos of one size are taken for one sensor's
_MEDIAN_LENGTH = 1.177  # of a standard normal residual in two dimensions
_ITERATIONS = 20  # in which either kind of shutter converges
_LOOSE = 10  # times the scale of the loss
_HOPELESS = 0.25  # of the margin; a smaller gain in the linearised cost is not followed up
# Shares of a degree of freedom, for a readout that is three and five times its standard deviation.
_CLEAR, _DETERMINED = 0.89, 0.96

log = logging.getLogger(__name__)


class Timeline(NamedTuple):
    """Which sensor took each image, and when."""

    sensor_of: np.ndarray  # (I,)
    clip_of: np.ndarray  # (I,) the images of one sensor in one folder, which may lie on a path
    times: np.ndarray  # (I,)
    in_seconds: bool  # or else in the numbers that the names end with, or in their order

    @classmethod
    def of(cls, cameras: CameraSet, names: Sequence[str], seconds: Mapping[str, float | None]) -> "Timeline":
        shared = len(cameras) >= _PHOTOS_OF_A_SENSOR * len(cameras.intrinsics)
        kinds = np.column_stack([cameras.sizes, shared * cameras.camera_of])
        sensor_of = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        folders = [
            f"{sensor} {name.rpartition('/')[0]}" for sensor, name in zip(sensor_of, names, strict=True)
        ]
        clip_of = np.unique(folders, return_inverse=True)[1]
        stems = (name.rpartition(".")[0] or name for name in names)
        numbers = [re.findall(r"[0-9]{1,15}", stem)[-1:] or [None] for stem in stems]
        clocks = np.array([seconds.get(name) for name in names], float), np.array(numbers, float).ravel()
        for clock in clocks:
            known = np.isfinite(clock)
            moments = np.unique(np.column_stack([clip_of, clock])[known], axis=0)
            if known.mean() > 0.5 and len(moments) == known.sum():  # EXIF's whole seconds may be too coarse
                return cls(sensor_of, clip_of, clock - clock[known].min(), clock is clocks[0])
        return cls(sensor_of, clip_of, np.arange(len(names), dtype=float), False)

    def velocities(self, cameras: CameraSet, seeing: np.ndarray, depth: float) -> np.ndarray:
        """(I, 6) along each clip's path through the images in the mask `seeing`."""
        velocities = np.full((len(cameras), 6), np.nan)
        for _, images in rows_by_label(self.clip_of):
            path = images[seeing[images] & np.isfinite(self.times[images])]
            path = path[np.argsort(self.times[path])]
            velocities[path] = path_velocities(cameras, path, self.times[path], depth)
        return velocities


class MotionModel(NamedTuple):
    shutter: Shutter
    problem: Problem  # their blocks and priors
    spreads: dict[str, float]  # that were learned, as shares of a hand's usual motion
    score: float  # lower is better
    follows_path: bool  # whether a readout is clearly not zero

    @property
    def contradicts_path(self) -> bool:
        """Whether cameras on a smooth path are to have moved fast, but not along it. No shutter does that.

        Over flat ground, such motions can stand in for almost any other error.
        """
        return not self.follows_path and self.spreads.get("linear", 0.0) > 1


class ShutterFit(NamedTuple):
    timeline: Timeline
    settings: ShutterSettings
    threads: Threads

    def learn(
        self, cameras: CameraSet, tracks: Tracks, problem: Problem, scale: float, spreads: Mapping[str, float]
    ) -> MotionModel:
        """The motions of `cameras` as an addition to `problem`, starting from any earlier `spreads`."""
        assert cameras.shutter is not None
        depth, seeing = scene_depth(cameras, tracks), tracks.observations_by_image(len(cameras)) > 0
        priors = motion_priors(cameras.shutter, self.timeline.velocities(cameras, seeing, depth), depth)
        usual = min(np.median(residual_lengths(cameras, tracks)), 1e3) / _MEDIAN_LENGTH
        starts = np.array([max(spreads.get(name, 1), _LEAST_RESTART) for name in priors])
        sample = tracks.select(self._sample(tracks, len(cameras))[tracks.image_of])
        motions = Problem((Motions(),)) + held_scale(cameras, sample)
        noise = self.settings.noise * usual + 1e-6
        found = learn_spreads(cameras, sample, problem + motions, priors, starts, scale, noise, self.threads)
        log.debug("Spreads of the motions: %s", ", ".join(f"{n} {s:.2g}" for n, s in found.spreads.items()))
        readouts, motions = found.freedoms["readout"], motions + Problem(priors=found.priors)
        shutter = replace(cameras.shutter, timed=self.timeline.in_seconds & (readouts > _DETERMINED))
        return MotionModel(shutter, motions, found.spreads, found.score, bool(readouts.max() > _CLEAR))

    def trial(
        self,
        cameras: CameraSet,
        tracks: Tracks,
        held_out: Tracks,
        problem: Problem,
        scale: float,
        quick: bool = False,
    ) -> tuple[MotionModel, bool]:
        """The better direction for a rolling shutter, and whether the held-out tracks clearly prefer one.

        A `quick` trial takes fewer tracks, and one direction: even the wrong one takes up much of the
        motion. It only says whether a full one is worth its time.
        """
        count = self.settings.observations // (3 if quick else 1) + 1
        sample = self._sample(tracks, len(cameras))
        tracks, held_out = (
            t.select(sample[t.image_of]).thinned(count, len(cameras)) for t in (tracks, held_out)
        )
        still = replace(cameras, shutter=None)
        if cameras.shutter is not None:  # to the loss that suits the motions, all would be outliers without
            still, tracks, _ = adjust(still, tracks, problem, _LOOSE * scale, self.threads, 3)
            scale = max(scale, 2 * float(np.median(residual_lengths(still, tracks))))
        still, tracks, summary = adjust(still, tracks, problem, scale, self.threads, _ITERATIONS)
        landscape = np.greater_equal(*np.transpose(cameras.sizes))
        # A sensor's rows run along the longer edge of its photos, unless those were cropped.
        directions = [landscape] if quick else [landscape, ~landscape]
        shutters = (Shutter.still(cameras.sizes, rows, self.timeline.sensor_of) for rows in directions)
        models = [self.learn(replace(still, shutter=each), tracks, problem, scale, {}) for each in shutters]
        best = min(models, key=lambda model: model.score)
        # Free motions also soak up the errors of intrinsics and patches, and have taken a fifth off the cost
        # of still photos. Only a rolling shutter makes them follow the path.
        margin = self.settings.margin_on_a_path if best.follows_path else self.settings.margin
        is_hopeless = best.contradicts_path or -best.score < _HOPELESS * margin * summary.costs[-1]
        # A collection from many cameras has a few photos from each sensor, if it has any in common.
        photos = np.median(np.bincount(self.timeline.sensor_of, sample)[self.timeline.sensor_of[sample]])
        if not photos >= self.settings.least_photos or is_hopeless:
            return best, False
        start = replace(still, shutter=best.shutter)
        rolling = adjust(start, tracks, problem + best.problem, scale, self.threads, _ITERATIONS)
        before, after = (held_out_costs(each, held_out, scale) for each in (still, rolling.cameras))
        log.debug(
            "Held-out cost %.6g with a global shutter, and %.6g with a rolling one", sum(before), sum(after)
        )
        return best, is_lower(after, before, margin / 2 if quick else margin)

    def _sample(self, tracks: Tracks, images: int) -> np.ndarray:
        """(I,) the images that see points or, to bound the time, a covisible group of them."""
        counts = tracks.observations_by_image(images)
        if np.count_nonzero(counts) <= self.settings.most_photos:
            return counts > 0
        covisibility, chosen = tracks.covisibility(images), np.arange(images) == counts.argmax()
        for _ in range(self.settings.most_photos - 1):
            chosen[np.where(chosen, -1, covisibility @ chosen.astype(float)).argmax()] = True
        return chosen


def describe_layout(rolling: object, plain: object) -> str:
    return (
        f"Those cameras are in {rolling}, where mvref's commands find them. For other programs, {plain} has "
        "the best cameras for the photos as they are, and a dataset has straightened photos."
    )


def describe_shutter(motions: Mapping[str, PhotoMotion]) -> list[str]:
    lines = " or ".join(sorted({"row" if photo.by_rows else "column" for photo in motions.values()}))
    readouts = sorted({f"{1000 * photo.readout:.1f}" for photo in motions.values() if photo.readout})
    took = f", with a readout of {' or '.join(readouts[:5])} ms" if readouts else ""
    note = f"Modelled a rolling shutter{took}. Each pose is that of its photo's middle {lines}."
    return [note] if motions else []
