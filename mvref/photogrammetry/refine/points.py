"""Points for cameras that are to stay as they are."""

from collections.abc import Mapping

import numpy as np
from threadpoolctl import threadpool_limits

from mvref.colmap_api import pycolmap
from mvref.geometry.shutter import PhotoMotion
from mvref.io.images.image_set import ImageSet
from mvref.options import Options
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.adjustment.triangulation import triangulate
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.matches import THOROUGH
from mvref.photogrammetry.check.result import CheckResult
from mvref.photogrammetry.refine.options import StartSettings
from mvref.photogrammetry.refine.outcome import judge_given, model_with_points
from mvref.photogrammetry.refine.screening import screened
from mvref.photogrammetry.refine.start import match_photos


def judged_with_points(
    model: pycolmap.Reconstruction,
    motions: Mapping[str, PhotoMotion],
    images: ImageSet,
    masks: Masks,
    options: Options,
    refuse: bool = True,
) -> tuple[CheckResult, pycolmap.Reconstruction]:
    """The verdict on the cameras, and the model itself, or a copy with points if it has none.

    With `refuse`, cameras in a wrong convention raise an `InputError`.
    """
    given = GivenModel(model, motions)
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):  # points behind a camera are NaN by design
        judge = Judge(given.names, images, masks, given.cameras, options)
        cameras, unchanged = given.cameras, np.zeros(len(given.names), bool)
        fit = judge_given(judge, cameras) if refuse else judge.fit(cameras)
        check = CheckResult.of(judge, fit, model=model)
        if model.num_points3D():
            return check, model
        matches = match_photos(cameras, judge.matching.at(THOROUGH), StartSettings())
        tracks = triangulate(cameras, matches.tracks(screened(matches, cameras, matches.overlapping())))
        return check, model_with_points(given, cameras, unchanged, tracks, judge)[0]
