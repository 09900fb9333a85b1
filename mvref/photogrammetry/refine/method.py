"""The whole method for cameras, in the five steps of `docs/method.md`."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from mvref.colmap_api import pycolmap
from mvref.errors import needs_torch
from mvref.geometry.shutter import PhotoMotion
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import MatchedKeypoints
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.verdict import BAD, BETTER, assess, compare
from mvref.photogrammetry.formats.positions import gps_position
from mvref.photogrammetry.refine.geotags import Geotags, altitude
from mvref.photogrammetry.refine.intrinsics import Calibration, Calibrator
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.refine.outcome import NO_EVIDENCE, NONE_BETTER, Outcome, judge_given
from mvref.photogrammetry.refine.result import CameraResult
from mvref.photogrammetry.refine.rounds import Rounds
from mvref.photogrammetry.refine.shutter import Timeline, describe_shutter
from mvref.photogrammetry.refine.start import find_start
from mvref.photogrammetry.stereo.covisibility import choose_views
from mvref.photogrammetry.stereo.observe import Observer
from mvref.photogrammetry.stereo.photos import Photos
from mvref.progress import stage
from mvref.threads import Threads

REVISION = 1  # raise it if `reconstruct` should replace the cameras of finished folders unasked


def refine_cameras(
    model: pycolmap.Reconstruction,
    images: ImageSet,
    options: CameraOptions,
    masks: Masks | None = None,
    may_split: bool = False,
    held_terms: frozenset[str] = frozenset(),
    *,
    times: Mapping[str, float] | None = None,
    motions: Mapping[str, PhotoMotion] | None = None,
    global_model: pycolmap.Reconstruction | None = None,
    free_terms: frozenset[str] = frozenset(),
    focal_lengths: Mapping[str, float] = {},
    geotags: bool = True,
    is_users: bool = True,
    matches: MatchedKeypoints | None = None,
) -> CameraResult:
    """Better cameras for `model`, which is left untouched. Those with no photo move with their neighbours.

    may_split     whether photos that share a camera may each get one, under new ids, even with no zoom
    held_terms    those that never change: keys of `camera_models.TERMS`, "rig" or "zoom"
    free_terms    and those that always may
    focal_lengths of the photos, in pixels, as priors in place of the model's: EXIF's, for a mapper's model
    geotags       whether the photos' GPS positions are priors
    is_users      whether the given cameras stay unless ours are clearly better; a mapper's need not
    matches       that the model was built from, which spare the judge finding its own
    times         of the photos, in seconds; by default their EXIF's
    motions       of the given cameras, if they have a rolling shutter
    global_model  the cameras that were given beside those, for programs that know none
    """
    began, threads = time.perf_counter(), Threads(options.workers, options.progress)
    given = GivenModel(model, motions)
    tags = {name: images.exif(name) for name in images.sources}
    timeline = Timeline.of(given.cameras, given.names, times or {name: tags[name].seconds for name in tags})
    places = {i: gps_position(tags[name]) for i, name in enumerate(given.names) if geotags and name in tags}
    stated = {i: focal_lengths[name] for i, name in enumerate(given.names) if name in focal_lengths}
    altitudes = np.array([altitude(images.sources.get(name)) for name in given.names]) if stated else None
    gps = Geotags(given.cameras, {i: at for i, at in places.items() if at is not None}, stated, altitudes)
    calibration = Calibration(given.cameras, free_terms, options.intrinsics, held_terms)
    calibrator = Calibrator(calibration, options.tuning.intrinsics, may_split, threads)
    # Our threads each call BLAS on small matrices. Points behind a camera are NaN by design.
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        with stage("evidence"):
            judge = Judge(given.names, images, masks or Masks(images), given.cameras, options, matches)
            observer, before = _observer(judge.photos, options), judge_given(judge, given.cameras)
        calibrated = options.intrinsics == "fixed" or "focal" in held_terms
        outcome = Outcome(given, judge, before, is_users, calibrated)
        if not outcome.can_be_judged:
            result = outcome.kept(NO_EVIDENCE, Tracks.empty())
            beside = None if global_model is None else replace(result, model=global_model, motions={})
            return replace(result, _global=beside)
        # 1. Points, and cameras within a pixel or so of them.
        with stage("start"):
            cameras = replace(given.cameras, shutter=None) if options.shutter == "global" else given.cameras
            start = find_start(cameras, given.tracks(), judge.matching, calibrator, options.tuning.start)

        def observe(rounds: Rounds, level: int) -> Tracks:
            # 2. The views in which each photo's patches should show.
            with stage("views"):
                most = math.ceil(options.views / 2**level)
                seeds = rounds.inliers(3, 2) if len(rounds.patches) else start.tracks
                views = choose_views(rounds.cameras, seeds, judge.photos.present, most)
            # 3. Patches, aligned into those views.
            with stage("patches"):
                return observer.observe(views, level, options)

        rounds = Rounds(start, calibrator, timeline, gps, options, is_users)
        for level in rounds:
            patches = observe(rounds, level)
            # 4. The adjustment.
            with stage("adjustment"):
                rounds.adjust(patches)
        best, still, notes = rounds, rounds, []
        if options.shutter == "auto" and rounds.motions:  # the judge, too, must prefer them
            still = rounds.with_global_shutter(observe)
            best = rounds if _is_preferred(judge, rounds.cameras, still.cameras) else still
        elif options.shutter == "global" and rounds.seems_to_roll():
            best = rounds.with_global_shutter() if rounds.calibration.terms else rounds
            notes = ["These photos seem to have a rolling shutter. `--shutter auto` models it."]
        # 5. The check, which hands back the given cameras unless ours are better.
        with stage("check"):
            result = outcome.of(best)
            if result.motions and options.shutter == "auto":
                result = replace(result, _global=_global_result(outcome, model, global_model, still))
    notes = [*result.notes, *describe_shutter(result.motions), *notes]
    return replace(result, notes=tuple(notes), seconds=time.perf_counter() - began)


def _observer(photos: Photos, options: CameraOptions) -> Observer:
    """The aligner of patches. The judge keeps to the grey levels, whatever this aligns them on."""
    network = None
    if options.aligner == "learned":
        with needs_torch("the aligner learned"):
            from mvref.photogrammetry.stereo.learned import SurfaceNetwork
        photos = photos.described((network := SurfaceNetwork(options)).describe)
    return Observer(photos, options.patches, options.relief, options.tuning.patches, network)


def _global_result(
    outcome: Outcome, model: pycolmap.Reconstruction, given: pycolmap.Reconstruction | None, still: Rounds
) -> CameraResult:
    """The cameras for programs that know no motions. These, too, are never worse than the `given` ones."""

    def against(other: pycolmap.Reconstruction) -> Outcome:
        return replace(outcome, given=(plain := GivenModel(other)), before=outcome.judge.fit(plain.cameras))

    result = against(model).of(still)
    if given is None or compare(result.check._fits[0], (beside := against(given)).before).verdict == BETTER:
        return result
    return beside.kept(NONE_BETTER, Tracks.empty())


def _is_preferred(judge: Judge, rolling: CameraSet, still: CameraSet) -> bool:
    """Whether the rolling shutter is better. It can buy a fit for most photos by tearing the model."""
    fits = judge.fit(rolling), judge.fit(still)
    if compare(*fits).verdict != BETTER:
        return False
    return assess(judge, fits[0]).verdict != BAD or assess(judge, fits[1]).verdict == BAD
