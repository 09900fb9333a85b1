"""Refining the cameras of a model: check the input, run, write."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.colmap.model import ModelFiles, posed_images, write_model
from mvref.io.images.image_set import StrPath
from mvref.io.outputs.destinations import as_folder, as_path
from mvref.io.outputs.file import Keep, output_file, report_file
from mvref.io.outputs.folder import check_replaceable, output_folder
from mvref.io.ply import is_our_cloud, write_points
from mvref.photogrammetry.check.fixed import write_masks
from mvref.photogrammetry.formats.attachments import attachments_path, is_our_attachments
from mvref.photogrammetry.formats.motion import (
    RollingModel,
    is_our_motion,
    motion_path,
    motion_text,
    rolling_folder,
    write_rolling,
)
from mvref.photogrammetry.formats.posed_photos import PosedPhotos, read_posed_photos
from mvref.photogrammetry.formats.transforms import (
    Transforms,
    check_expressible,
    holds_foreign_cameras,
    transforms_text,
)
from mvref.photogrammetry.refine.method import refine_cameras
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.refine.result import CameraResult
from mvref.photogrammetry.refine.shutter import describe_layout


def refine_model(
    images: StrPath | Mapping[str, StrPath | np.ndarray] | None,
    model: StrPath | pycolmap.Reconstruction,
    output: StrPath | None = None,
    *,
    masks: StrPath | None = None,
    report: StrPath | None = None,
    overwrite: bool = False,
    **options: Any,
) -> CameraResult:
    """Better cameras for the same photos, in the same world. The input is not changed.

    images   the photos' folder, {name: path or array}, or None where the model's layout says where they are
    model    a `pycolmap.Reconstruction`, the folder of a COLMAP model or project, or a transforms.json
    output   a folder for a COLMAP model, a path ending in .json for a transforms.json, or one ending in
             .xml or .sfm for a copy of Metashape's or Meshroom's file
    masks    a folder with `<photo's name>.png`, in which zero marks what to ignore
    report   a page for judging the result by eye

    With a rolling shutter, the result's `model` has the true poses and `motions` the motions. They are
    written to `rolling/`, and the output itself gets `global_model`, unless `shutter` is "rolling".
    """
    start = time.perf_counter()
    settings = CameraOptions.of(**options)
    if settings.aligner not in ("affine", "learned"):
        raise InputError(f"cameras are refined with the aligner affine or learned, not {settings.aligner!r}")
    if settings.weights and settings.aligner == "affine":
        raise InputError(f"{settings.weights}: the aligner affine has no weights; add --aligner learned")
    target = None if output is None else as_path(output, "output")
    page = None if report is None else as_path(report, "report")
    is_json = target is not None and target.suffix.lower() == ".json"
    given = read_posed_photos(
        images, model, masks, settings.skip_unreadable, is_json, rolling=settings.shutter != "global"
    )
    if len(given.photos.sources) < 2:
        raise InputError(f"{given.label}: it has only one photo, and cameras are refined against each other")
    inputs = given.files() + ([Path(settings.weights)] if settings.weights else [])

    own = given.rewriter(target)

    with ExitStack() as stack:
        write, draft = None, None
        if target is not None and is_json:
            write = stack.enter_context(_transforms_output(target, given, overwrite, inputs))
            inputs += [target, _cloud_beside(target)]
        elif target is not None and own is not None:
            write = _copy_writer(stack.enter_context(output_file(target, overwrite, inputs)), own.rewritten)
            inputs.append(target)
        elif target is not None:
            target = as_folder(output, "a folder for a COLMAP model or a .json file")
            draft = stack.enter_context(output_folder(target, overwrite, inputs))
            write = _colmap_writer(draft, given)
            page = page and _page_in_draft(page, target, draft)
        if target is not None:
            is_folder = draft is not None

            def beside(path: Path, keep: Keep) -> Path:
                """The draft of a file that goes with the model."""
                return (
                    draft / path.name if draft else stack.enter_context(output_file(path, True, inputs, keep))
                )

            def folder_beside(path: Path) -> Path:
                return draft / path.name if draft else stack.enter_context(output_folder(path, True, inputs))

            motion_file, rolling = motion_path(target, is_folder), rolling_folder(target, is_folder)
            motion_draft, memory = beside(motion_file, is_our_motion), attachments_path(target, is_folder)
            if (text := given.attachments_text(memory, is_json)) is not None:
                beside(memory, is_our_attachments).write_text(text, encoding="utf-8")
            if not is_folder and settings.shutter == "auto":
                check_replaceable(rolling, overwrite=True)
        if page is not None:
            page = stack.enter_context(report_file(page, overwrite, inputs))

        held = own.held_terms if own else frozenset()
        try:
            result = refine_cameras(
                given.model,
                given.photos,
                settings,
                given.masks,
                given.may_split,
                held,
                times=given.times,
                motions=given.motions,
                global_model=given.global_model,
            )
        except InputError as error:
            raise InputError(f"{given.label}: {error}") from error
        result = replace(result, notes=(*given.notes, *result.notes), seconds=time.perf_counter() - start)

        if target is not None and write is not None:
            notes = write(result.global_model)
            if result._global is not None:
                folder, memory = folder_beside(rolling), attachments_path(rolling, True)
                is_text = isinstance(given.source, ModelFiles) and given.source.is_text
                write_rolling(folder, result.model, result.motions, result.global_model, is_text)
                (folder / memory.name).write_text(given.attachments.text(memory), encoding="utf-8")
                notes.append(describe_layout(rolling, target))
            elif result.motions:
                motion_draft.write_text(motion_text(result.motions, result.model), encoding="utf-8")
                notes.append(
                    f"The motions are in {motion_file}; `mvref export` straightens the photos by them."
                )
            if (hiding := result.check._masks) is not None:
                folder = target / "masks" if draft else target.with_name(f"{target.stem}_masks")
                write_masks(hiding, folder_beside(folder))
                notes.append(f"Masks for the fixed parts are in {folder}.")
            result = replace(result, notes=(*result.notes, *notes))
        if page is not None:
            from mvref.photogrammetry.report.cameras import write_report

            write_report(page, given.photos, given.model, result)
    return replace(result, model=RollingModel(result.model, result.motions)) if result.motions else result


Writer = Callable[[pycolmap.Reconstruction], list[str]]  # returns sentences for the summary


def _colmap_writer(folder: Path, given: PosedPhotos) -> Writer:
    files = given.source if isinstance(given.source, ModelFiles) else None
    text = files is not None and files.is_text

    def write(model: pycolmap.Reconstruction) -> list[str]:
        write_model(model, folder, text, rigs=files is None or files.has_rigs)
        notes = []
        if text and any(" " in name for name in posed_images(model)):
            notes.append("Some names hold spaces, at which COLMAP cuts them when it reads a model in text.")
        for name, content in (sidecars := given.sidecars(model)).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        if sidecars:
            notes.append(
                f"Wrote {len(sidecars):,} XMP files too. RealityScan reads them from beside the photos."
            )
        return notes

    return write


def _copy_writer(path: Path, rewritten: Callable[[pycolmap.Reconstruction], bytes]) -> Writer:
    def write(model: pycolmap.Reconstruction) -> list[str]:
        path.write_bytes(rewritten(model))
        return []

    return write


def _page_in_draft(page: Path, target: Path, draft: Path) -> Path:
    """A report inside the output folder is part of it, and so is written into the draft."""
    real, folder = Path(os.path.realpath(page)), Path(os.path.realpath(target))
    if not real.is_relative_to(folder):
        return page
    taken = folder, motion_path(folder, True), attachments_path(folder, True), rolling_folder(folder, True)
    if real.suffix in (".bin", ".txt") or real in taken:
        raise InputError(f"{page}: the model is written there; choose another name for the report")
    return draft / real.relative_to(folder)


def _cloud_beside(path: Path) -> Path:
    return path.with_name(f"{path.stem}_points.ply")


def _has_our_mark(path: Path) -> bool:
    return not holds_foreign_cameras(path)


@contextmanager
def _transforms_output(
    path: Path, given: PosedPhotos, overwrite: bool, inputs: list[Path]
) -> Iterator[Writer]:
    """The points go into a PLY file. That is put in place first, so the JSON never names a missing one."""
    folder, cloud = given.folder, _cloud_beside(path)
    like = given.source if isinstance(given.source, Transforms) else None
    if folder is None:
        raise InputError(f"{path}: a transforms.json names its photos by path, so images must be a folder")
    check_expressible(given.model, path, like)
    with (
        output_file(path, overwrite, inputs, keep=_has_our_mark) as draft,
        output_file(cloud, True, inputs, keep=is_our_cloud) as cloud_draft,
    ):

        def write(model: pycolmap.Reconstruction) -> list[str]:
            has_points = model.num_points3D() > 0
            text = transforms_text(model, path, folder, like=like, cloud=cloud if has_points else None)
            draft.write_text(text, encoding="utf-8")
            if has_points:
                write_points(model, cloud_draft)
            return [f"The points are in {cloud}."] if has_points else []

        yield write
