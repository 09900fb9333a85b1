"""From a video or a folder of photos to a COLMAP model with refined cameras, and a dataset for trainers."""

import shutil
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mvref.colmap_api import require_colmap_4
from mvref.errors import InputError
from mvref.io.images.image_set import ImageSet, StrPath
from mvref.io.images.store import sharing_photos
from mvref.io.outputs.atomic import remove_leftovers
from mvref.io.outputs.destinations import as_folder, as_path, protect, reserved
from mvref.io.outputs.file import check_file, is_page
from mvref.io.outputs.folder import check_replaceable
from mvref.photogrammetry.capture.files import Capture, find_capture
from mvref.photogrammetry.formats.names import named_photos
from mvref.photogrammetry.formats.positions import gps_position
from mvref.photogrammetry.reconstruct import stages as steps
from mvref.photogrammetry.reconstruct.resume import open_stages
from mvref.photogrammetry.reconstruct.run import Layout, ReconstructionResult, Run, control_of
from mvref.photogrammetry.sfm import guesses
from mvref.photogrammetry.sfm.database import image_ids, quiet_colmap, remove_scratch
from mvref.photogrammetry.sfm.options import ReconstructOptions


def reconstruct(
    images: StrPath,
    output: StrPath,
    feature: str = "sift",
    report: StrPath | None = None,
    overwrite: bool = False,
    *,
    masks: StrPath | None = None,
    **options: Any,
) -> ReconstructionResult:
    """Build a model in the folder `output` from a folder of photos and videos, or from one video.

    `options` are the fields of `ReconstructOptions`. Finished stages are not run again.
    After a bad verdict the model and the report are written, but no dataset, unless `keep_bad`.
    """
    settings = ReconstructOptions.of(feature=feature, **options)
    source, root = as_path(images, "images"), as_path(output, "output")
    out = Layout(root if root.suffix == source.suffix else as_folder(output))  # it may be named as its video
    mask_folder = None if masks is None else as_path(masks, "masks")
    extra = None if report is None else as_path(report, "report")
    extra = None if extra and extra.resolve() == out.report.resolve() else extra

    with reserved(out.root, lock_in=out.root), quiet_colmap(), ExitStack() as stack:
        stack.enter_context(sharing_photos(settings))
        capture = find_capture(source, mask_folder, settings.skip_unreadable)
        outputs = [out.raw, out.database, out.sparse, out.ply, out.report, out.work, out.dataset]
        outputs += [out.images] if capture.videos else []
        _check_input(source, capture, outputs, settings)
        stages = open_stages(out.record, outputs, capture, settings, overwrite)
        if overwrite or not all(map(stages.is_finished, stages.keys)):
            stages.check_models(out.sparse)
            check_replaceable(out.dataset, overwrite=True)
        if extra:
            others = [*outputs, out.record, source, settings.weights, *capture.photos.sources.values()]
            others += capture.mask_files().values()
            check_file(extra, overwrite or stages.wrote(extra), others, keep=is_page)
            stack.enter_context(reserved(extra))
        remove_leftovers(out.work)
        remove_scratch(out.root)
        try:
            return _run_stages(Run(source, capture, out, settings, stages, overwrite, capture.photos))
        finally:
            if extra and out.report.exists():
                with stages.output(extra) as draft:
                    shutil.copyfile(out.report, draft)


def _run_stages(run: Run) -> ReconstructionResult:
    def step(name: str, work: Callable[[Run], None], *outputs: Path, again: bool = False) -> None:
        if run.stages.needs(name, *outputs, again=again):
            run.stages.record(run.out.work)
            work(run)
            shutil.rmtree(run.out.unfinished, ignore_errors=True)
            run.stages.finish(name)

    out = run.out
    if run.capture.videos:
        step("choice of frames", steps.choose_frames, out.images)
        run.photos = steps.chosen_photos(run)
        _check_photos(run.capture, run.photos, run.options)
    step("matching", steps.match, out.raw)
    run.photos = ImageSet.in_folder(run.folder, image_ids(out.raw))
    step("refinement", steps.refine_keypoints, out.database, again=run.overwrite)
    final = out.model, out.ply, out.report
    # The working folder may be gone, or from the first release. A finished model does without it.
    is_final = run.stages.is_finished("camera refinement", *final)
    step("mapping", steps.map_models, *([] if is_final else [out.mapped]))
    step("camera refinement", steps.refine_models, *final)
    if run.stages.findings.verdict in ("", "unknown") and not run.stages.findings.doubts:
        steps.judge_model(run)
    step("dataset", steps.export_dataset, out.dataset)
    return ReconstructionResult.of(run)


def _check_input(source: Path, capture: Capture, outputs: list[Path], options: ReconstructOptions) -> None:
    """Refuse now what would otherwise fail after all the work."""
    for path in outputs:
        protect(path, [options.weights])
        for needed in filter(None, (source, capture.mask_folder)):
            if needed.resolve().is_relative_to(path.resolve()):
                raise InputError(f"{needed}: this is inside {path}, which is replaced; choose another output")
    if options.mapper == "global":
        require_colmap_4("--mapper global")
    if options.frames is not None and not capture.videos:
        raise InputError(f"{source}: --frames is for videos, and there is none here")
    guesses.guess_cameras(capture.photos, options)
    if not capture.videos:
        _check_photos(capture, capture.photos, options)


def _check_photos(capture: Capture, photos: ImageSet, options: ReconstructOptions) -> None:
    capture.masks(photos).check()
    if len(named_photos(options.exclude or (), photos.sources)) == len(photos.sources):
        raise InputError("every photo is excluded, so there would be no dataset")
    positions = (gps_position(photos.exif(name)) is not None for name in photos.sources)
    if control_of(options, photos) is None and options.world == "gps" and sum(positions) < 3:
        raise InputError("GPS cannot set the world, as fewer than 3 photos have a position")
