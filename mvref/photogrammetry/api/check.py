"""Judging the cameras of a model, alone or against another's: check the input, run, write."""

import json as json_format
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.images.image_set import ImageSet, StrPath
from mvref.io.outputs.destinations import as_path
from mvref.io.outputs.file import output_file, report_file
from mvref.io.scene import MatchedKeypoints, name_some
from mvref.options import Options
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.result import CheckResult
from mvref.photogrammetry.formats.posed_photos import PosedPhotos, read_posed_photos
from mvref.photogrammetry.options import CheckOptions


def check_model(
    images: StrPath | Mapping[str, StrPath | np.ndarray] | None,
    model: StrPath | pycolmap.Reconstruction,
    against: StrPath | pycolmap.Reconstruction | None = None,
    *,
    masks: StrPath | None = None,
    json: StrPath | None = None,
    report: StrPath | None = None,
    overwrite: bool = False,
    **options: Any,
) -> CheckResult:
    """How well the cameras fit their photos. Nothing is changed. The arguments are as for `refine_model`.

    against   other cameras for the same photos, which are judged on the same evidence
    json      a file for the result
    """
    chosen = CheckOptions.of(**options)
    given = read_posed_photos(images, model, masks, chosen.skip_unreadable)
    models = [given]
    if against is not None:
        models.append(read_posed_photos(given.folder or images, against, masks, chosen.skip_unreadable))
    photos, all_masks = _photos_of_both(*models) if len(models) > 1 else (given.photos, given.masks)
    inputs = [file for posed in models for file in posed.files()]

    with ExitStack() as stack:
        if json is not None:
            json_draft = stack.enter_context(output_file(as_path(json, "json"), overwrite, inputs))
            inputs.append(as_path(json, "json"))
        if report is not None:
            page = stack.enter_context(report_file(as_path(report, "report"), overwrite, inputs))
        cameras = [GivenModel(posed.model, posed.motions) for posed in models]
        result = judge_models(cameras, photos, all_masks, chosen, model=given.model, refined=given.is_refined)
        result = result.in_metres(given.model) if given.is_metric else result
        unplaced = {*map(str, images)} - {*cameras[0].names} if isinstance(images, Mapping) else ()
        causes = dict.fromkeys([*given.without_camera, *sorted(unplaced)], "")
        result = replace(result, notes=tuple(given.notes)).with_unplaced(causes)
        if json is not None:
            json_draft.write_text(json_format.dumps(result.as_json(), indent=2) + "\n", encoding="utf-8")
        if report is not None:
            from mvref.photogrammetry.api.report import report_on

            report_on(page, given, photos, result, chosen.workers)
    return result


def judge_models(
    models: list[GivenModel],
    photos: ImageSet,
    masks: Masks,
    options: Options,
    matches: MatchedKeypoints | None = None,
    **known: Any,
) -> CheckResult:
    """The verdict on the first of one or two models. `known` is as `CheckResult.of` takes it."""
    names = sorted({name for model in models for name in model.names if name in photos.sources})
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):  # points behind a camera are NaN by design
        judge = Judge(names, photos, masks, None, options, matches)
        return CheckResult.of(judge, *(judge.fit(model.cameras, model.names) for model in models), **known)


def _photos_of_both(given: PosedPhotos, other: PosedPhotos) -> tuple[ImageSet, Masks]:
    shared = given.photos.sources.keys() & other.photos.sources.keys()
    if len(shared) < 2:
        raise InputError(f"{other.label}: it has no two photos in common with {given.label}")
    if rotated := sorted(shared & (given.photos.upright ^ other.photos.upright)):
        raise InputError(
            f"{other.label}: only one of the two models takes these photos as rotated by their EXIF "
            f"orientation: {name_some(rotated)}. Check each model alone."
        )
    if other.photos.sources.keys() <= shared:
        return given.photos, given.masks
    sources = {**other.photos.sources, **given.photos.sources}
    photos = ImageSet(sources, given.photos.upright | other.photos.upright)
    return photos, Masks(photos, files=other.masks.files | given.masks.files)
