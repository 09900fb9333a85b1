"""From a video or a folder of photos to a COLMAP model with refined cameras, and a dataset for trainers."""

import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mvref.colmap_api import require_colmap_4
from mvref.errors import InputError
from mvref.io.images.image_set import ImageSet, StrPath
from mvref.io.outputs.atomic import remove_leftovers
from mvref.io.outputs.destinations import as_folder, as_path, input_file, protect, reserved
from mvref.io.outputs.file import check_file, is_page
from mvref.io.outputs.folder import check_replaceable
from mvref.io.scene import name_some
from mvref.photogrammetry.api.world import WORLDS
from mvref.photogrammetry.capture import video
from mvref.photogrammetry.capture.files import Capture, find_capture
from mvref.photogrammetry.formats.control import check_point_names
from mvref.photogrammetry.reconstruct.cameras import judge_model, refine_models
from mvref.photogrammetry.reconstruct.dataset import export_dataset
from mvref.photogrammetry.reconstruct.mapping import (
    choose_frames,
    chosen_photos,
    map_models,
    match,
    refine_keypoints,
)
from mvref.photogrammetry.reconstruct.result import ReconstructionResult, stored_result
from mvref.photogrammetry.reconstruct.resume import open_stages
from mvref.photogrammetry.reconstruct.run import Choices, Layout, Run
from mvref.photogrammetry.sfm import diagnosis, lenses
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
    exclude: StrPath | Iterable[str] | None = None,
    keep_bad: bool = False,
    keep_metadata: bool = False,
    depth: bool = False,
    world: str = "auto",
    control: StrPath | None = None,
    check_points: str | Iterable[str] | None = None,
    **options: Any,
) -> ReconstructionResult:
    """Build a model in the folder `output` from a folder of photos and videos, or from one video.

    `options` are the fields of `ReconstructOptions`. Finished stages are not run again.
    The keywords are as for `export_model`; the world `auto` takes GPS where that serves, and else levels.
    After a bad verdict the model and the report are written, but no dataset, unless `keep_bad`.
    """
    settings = ReconstructOptions.of(feature=feature, **options)
    assert isinstance(settings, ReconstructOptions)
    source, root = as_path(images, "images"), as_path(output, "output")
    out = Layout(root if root.suffix == source.suffix else as_folder(output))  # it may be named as its video
    if world not in ("auto", *WORLDS):
        raise InputError(f"world must be one of auto, {', '.join(WORLDS)}, not {world!r}")
    listing = list(exclude) if isinstance(exclude, Iterator) else exclude
    marks = None if control is None else input_file(control, "file of control points")
    choices = Choices(listing, keep_bad, keep_metadata, depth, world, marks, check_point_names(check_points))
    mask_folder = None if masks is None else as_path(masks, "masks")
    extra = None if report is None else as_path(report, "report")
    extra = None if extra and extra.resolve() == out.report.resolve() else extra

    with reserved(out.root, lock_in=out.root), quiet_colmap(), ExitStack() as stack:
        capture = find_capture(source, mask_folder, settings.skip_unreadable)
        outputs = [out.raw, out.database, out.sparse, out.ply, out.report, out.work, out.dataset]
        outputs += [out.images] if capture.videos else []
        _check_input(source, capture, outputs, settings)
        if not capture.videos:
            choices.check(capture.photos)
        keys = choices.world_key(), choices.dataset_key()
        stages = open_stages(out.record, outputs, capture, settings, overwrite, *keys)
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
            return _run_stages(
                Run(source, capture, out, settings, stages, choices, overwrite, capture.photos)
            )
        finally:
            if extra and out.report.exists():
                with stages.output(extra) as draft:
                    shutil.copyfile(out.report, draft)


def _run_stages(run: Run) -> ReconstructionResult:
    def step(name: str, work: Callable[[Run], None], *outputs: Path, again: bool = False) -> None:
        if run.stages.needs(name, *outputs, again=again):
            work(run)
            run.stages.finish(name)

    out = run.out
    if run.capture.videos:
        step("choice of frames", choose_frames, out.images)
        run.photos = chosen_photos(run)
        run.choices.check(run.photos)
    step("matching", match, out.raw)
    run.photos = ImageSet.in_folder(run.folder, image_ids(out.raw))
    step("refinement", refine_keypoints, out.database, again=run.overwrite)
    final = out.model, out.ply, out.report
    # The working folder may be gone, or from the first release. A finished model does without it.
    step(
        "mapping", map_models, *([] if run.stages.is_finished("camera refinement", *final) else [out.mapped])
    )
    step("camera refinement", refine_models, *final)
    judge_model(run)
    step("dataset", export_dataset, out.dataset)
    return stored_result(run)


def _check_input(source: Path, capture: Capture, outputs: list[Path], options: ReconstructOptions) -> None:
    for path in outputs:
        protect(path, [options.weights])
        for needed in filter(None, (source, capture.mask_folder)):
            if needed.resolve().is_relative_to(path.resolve()):
                raise InputError(f"{needed}: this is inside {path}, which is replaced; choose another output")
    if options.mapper == "global":
        require_colmap_4("--mapper global")
    if options.frames is not None and not capture.videos:
        raise InputError(f"{source}: --frames is for videos, and there is none here")
    photos = capture.photos
    lenses.guess_cameras(photos, options)
    if not capture.videos:
        capture.masks(photos).check()
    if options.camera_model is None:
        wide = [name for name in photos.sources if abs(photos.size(name)[0] - 2 * photos.size(name)[1]) <= 1]
        around = [name for name in wide[:9] if diagnosis.is_panorama(photos.read(name, color=False))]
        around = wide if 2 * len(around) > len(wide[:9]) else []
        sizes = {name: video.frame_size(path) for name, path in capture.videos.items()}
        clips = [name for name, (width, height) in sizes.items() if abs(width - 2 * height) <= 1]
        around += [name for name in clips if diagnosis.is_panorama(video.first_frame(capture.videos[name]))]
        if around:
            raise InputError(
                f"{source}: cannot reconstruct from 360-degree panoramas: {name_some(around)}. "
                "Cut each into perspective views first. If they are ordinary photos, pass --camera-model."
            )
