"""The whole method: find a start, observe patches and adjust in turn, then check that it helped."""

import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from mvref.cameras.adjust import adjust, fit_points, residual_lengths
from mvref.cameras.bundle import CameraSet, Tracks
from mvref.cameras.held_out import hold_out
from mvref.cameras.intrinsics import calibrate
from mvref.cameras.model import GivenModel
from mvref.cameras.observe import observe_patches
from mvref.cameras.options import CameraOptions
from mvref.cameras.outcome import Refinement, conclude
from mvref.cameras.photos import Photos
from mvref.cameras.result import CameraResult
from mvref.cameras.start import Start, find_start
from mvref.cameras.threads import Threads
from mvref.cameras.triangulation import refit_points
from mvref.cameras.world import keep_world, pose_priors
from mvref.colmap_api import pycolmap
from mvref.io.images.image_set import ImageSet
from mvref.io.images.masks import Masks

ROUNDS = 2
_LOSS_SCALE = 1.5  # median residuals
_MATCH_WEIGHT = 0.5  # keypoints are biased where patches are not, so they count less than their noise says
_MATCH_OBSERVATIONS = 200  # for each image


def refine_cameras(
    model: pycolmap.Reconstruction, images: ImageSet, options: CameraOptions, masks: Masks | None = None
) -> CameraResult:
    """`model` is left untouched. Images that are not among `images` keep their cameras."""
    began, threads = time.perf_counter(), Threads(options.workers, options.progress)
    given = GivenModel(model)
    photos = Photos(given.names, images, masks or Masks(images), given.cameras, options.max_edge)
    # Our threads each call BLAS on small matrices. Points behind a camera are NaN by design.
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        start = find_start(given.cameras, given.tracks(), photos, options.intrinsics, threads)
        result = conclude(given, _refine(start, photos, options, threads), photos, threads)
    return replace(result, seconds=time.perf_counter() - began)


def _refine(start: Start, photos: Photos, options: CameraOptions, threads: Threads) -> Refinement:
    cameras, calibration, rounds = start.cameras, start.calibration, options.rounds or ROUNDS
    # Keypoints tie in the photos that patches do not reach, such as those taken by night.
    keypoints = start.tracks.thinned(_MATCH_OBSERVATIONS, len(cameras))
    seeds, patches, held_out, scale = start.tracks, Tracks.empty(), Tracks.empty(), 1.0
    for done in range(rounds):
        is_last = done == rounds - 1
        # A first round on a coarser level reaches further, and gives the next one denser depths.
        coarse = done == 0 and not is_last
        found = observe_patches(cameras, seeds, photos, options, coarse, threads)
        if not len(found):
            continue
        patches, held_out = hold_out(fit_points(cameras, found, 3.0, iterations=2))
        if is_last:
            priors = pose_priors(start.anchors, cameras, patches)
            scale = _loss_scale(cameras, patches)
            tracks = Tracks.join([patches, _weighted_like(keypoints, cameras, scale)])
            calibration, cameras = calibrate(
                options.intrinsics, cameras, tracks, held_out, priors, scale, threads
            )
            if options.intrinsics != "fixed":
                patches, keypoints = (fit_points(cameras, own, scale, 2) for own in (patches, keypoints))
        for _ in range(2):
            scale = _loss_scale(cameras, patches)
            tracks = Tracks.join([patches, _weighted_like(keypoints, cameras, scale)])
            priors = replace(pose_priors(start.anchors, cameras, tracks), lenses=calibration.free)
            cameras, tracks = adjust(cameras, tracks, priors, scale, threads, iterations=6)
            cameras, tracks = keep_world(cameras, tracks, start.anchors)
            is_patch = np.arange(len(tracks)) < len(patches)
            patches, keypoints = tracks.select_points(is_patch), tracks.select_points(~is_patch)
        if not is_last:
            seeds = Tracks.join([patches, refit_points(cameras, start.tracks, 1.0)])
            seeds = seeds.select(residual_lengths(cameras, seeds) < max(4 * scale, 2))
    return Refinement(cameras, start, patches, held_out, scale)


def _loss_scale(cameras: CameraSet, tracks: Tracks) -> float:
    return _LOSS_SCALE * float(np.clip(np.median(residual_lengths(cameras, tracks)), 0.05, 100))


def _weighted_like(keypoints: Tracks, cameras: CameraSet, scale: float) -> Tracks:
    """With covariances that their residuals bear out, in the units of patches whose loss has this scale."""
    if not len(keypoints):
        return keypoints
    return replace(
        keypoints, whitening=keypoints.whitening * _MATCH_WEIGHT * scale / _loss_scale(cameras, keypoints)
    )
