"""The whole method for cameras, in the five steps of `docs/method.md`."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from mvref.colmap_api import pycolmap
from mvref.errors import needs_torch
from mvref.geometry.shutter import PhotoMotion
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.verdict import BAD, BETTER, assess, compare
from mvref.photogrammetry.refine.intrinsics import Calibration, Calibrator
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.refine.outcome import (
    NO_EVIDENCE,
    NONE_BETTER,
    Refinement,
    can_be_judged,
    conclude,
    judge_given,
    keep_given,
)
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
) -> CameraResult:
    """`model` is left untouched. Images that are not among `images` move with their neighbours.

    may_split     whether photos that share a camera may each get their own, under new ids
    held_terms    those of the lenses, such as "aspect", that never change
    free_terms    and those that always may
    times         of the photos, in seconds; by default their EXIF's
    motions       of the given cameras, if they have a rolling shutter
    global_model  the cameras that were given beside those, for programs that know none
    """
    began, threads = time.perf_counter(), Threads(options.workers, options.progress)
    given = GivenModel(model, motions)
    lenses = Calibration(
        given.cameras.lenses, given.cameras.lens_of, free_terms, options.intrinsics, held_terms
    )
    calibrator = Calibrator(lenses, options.tuning.intrinsics, may_split, threads)
    stamps = {name: images.exif(name).seconds for name in images.sources}
    timeline = Timeline.of(given.cameras, given.names, times or stamps)
    # Our threads each call BLAS on small matrices. Points behind a camera are NaN by design.
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        with stage("evidence"):
            judge = Judge(given.names, images, masks or Masks(images), given.cameras, options)
            observer, before = _observer(judge.photos, options), judge_given(judge, given.cameras)
        if not can_be_judged(before):
            result = keep_given(given, judge, before, NO_EVIDENCE, Tracks.empty())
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
                views = choose_views(rounds.cameras, rounds.seeds(), judge.photos.present, most)
            # 3. Patches, aligned into those views.
            with stage("patches"):
                return observer.observe(views, level, options)

        rounds = Rounds(start, calibrator, timeline, options)
        for level in rounds:
            patches = observe(rounds, level)
            # 4. The adjustment.
            with stage("adjustment"):
                rounds.adjust(patches)
        refinement, still, notes = _with_and_without_motions(rounds, judge, observe)
        # 5. The check, which hands back the given cameras unless ours are better.
        with stage("check"):
            result = conclude(given, refinement, judge, before)
            if result.motions and options.shutter == "auto":
                result = replace(result, _global=_global_result(model, global_model, still, judge))
    notes = [*result.notes, *describe_shutter(result.motions), *notes]
    return replace(result, notes=tuple(notes), seconds=time.perf_counter() - began)


def _observer(photos: Photos, options: CameraOptions) -> Observer:
    """The judge keeps to the grey levels, whatever the patches are aligned on."""
    network = None
    if options.aligner == "learned":
        with needs_torch("the aligner learned"):
            from mvref.photogrammetry.stereo.learned import SurfaceNetwork
        photos = photos.described((network := SurfaceNetwork(options)).describe)
    return Observer(photos, options.patches, options.relief, options.tuning.patches, network)


def _with_and_without_motions(
    rounds: Rounds, judge: Judge, observe: Callable[[Rounds, int], Tracks]
) -> tuple[Refinement, Refinement, list[str]]:
    """The cameras to hand back, the best with a global shutter, and sentences.

    `auto` keeps a rolling shutter only if the judge, too, prefers it to the best global one.
    """
    shutter, refinement = rounds.options.shutter, rounds.refinement
    if shutter == "auto" and rounds.motions:
        still = rounds.with_global_shutter(observe)
        return refinement if _is_preferred(judge, refinement.cameras, still.cameras) else still, still, []
    if shutter == "global" and rounds.seems_to_roll():
        still = rounds.with_global_shutter() if rounds.calibration.free else refinement
        return still, still, ["These photos seem to have a rolling shutter. `--shutter auto` models it."]
    return refinement, refinement, []


def _global_result(
    model: pycolmap.Reconstruction,
    global_model: pycolmap.Reconstruction | None,
    still: Refinement,
    judge: Judge,
) -> CameraResult:
    """The cameras for programs that know no motions. These, too, are never worse than the given ones."""
    given = GivenModel(model)
    result = conclude(given, still, judge, judge.fit(given.cameras))
    if global_model is None:
        return result
    given = GivenModel(global_model)
    if compare(result.check._fits[0], before := judge.fit(given.cameras)).verdict == BETTER:
        return result
    return keep_given(given, judge, before, NONE_BETTER, Tracks.empty())


def _is_preferred(judge: Judge, rolling: CameraSet, still: CameraSet) -> bool:
    """Motions can buy a better fit for most photos by tearing the model elsewhere."""
    fits = judge.fit(rolling), judge.fit(still)
    if compare(*fits).verdict != BETTER:
        return False
    return assess(judge, fits[0]).verdict != BAD or assess(judge, fits[1]).verdict == BAD
