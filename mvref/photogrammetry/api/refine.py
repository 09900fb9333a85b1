"""Refining the cameras of a model: check the input, run, write."""

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.colmap.model import posed_images, write_model
from mvref.io.images.image_set import StrPath
from mvref.io.outputs.destinations import as_folder, as_path
from mvref.io.outputs.file import Keep, output_file, report_file
from mvref.io.outputs.folder import check_replaceable, output_folder
from mvref.io.ply import is_our_cloud, write_points
from mvref.photogrammetry.check.fixed import write_masks
from mvref.photogrammetry.formats import motion
from mvref.photogrammetry.formats.attachments import Attachments, is_our_attachments
from mvref.photogrammetry.formats.parsing import companion
from mvref.photogrammetry.formats.posed_photos import FORMATS, PosedPhotos, read_posed_photos
from mvref.photogrammetry.formats.transforms import Transforms, is_no_foreign_transforms, transforms_text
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
    page = None if report is None else as_path(report, "report")
    is_json = output is not None and as_path(output, "output").suffix.lower() == ".json"
    rolling = settings.shutter != "global"
    given = read_posed_photos(images, model, masks, settings.skip_unreadable, is_json, rolling=rolling)
    if len(given.photos.sources) < 2:
        raise InputError(f"{given.label}: it has only one photo, and cameras are refined against each other")
    inputs = given.files() + ([Path(settings.weights)] if settings.weights else [])

    with ExitStack() as stack:
        out = None if output is None else _Output(stack, output, given, overwrite, inputs)
        if out and not out.is_folder and settings.shutter == "auto":
            check_replaceable(out.beside("rolling"), overwrite=True)
        if page is not None:
            page = stack.enter_context(report_file(out.place_for(page) if out else page, overwrite, inputs))
        try:
            result = refine_cameras(
                given.model,
                given.photos,
                settings,
                given.masks,
                given.may_split,
                given.source.held_terms if out and out.is_copy else frozenset(),
                times=given.times,
                motions=given.motions,
                global_model=given.global_model,
            )
        except InputError as error:
            raise InputError(f"{given.label}: {error}") from error
        result = replace(result, notes=(*given.notes, *result.notes), seconds=time.perf_counter() - start)
        check = result.check.with_unplaced(dict.fromkeys(given.without_camera, ""))
        result = replace(result, check=check.in_metres(result.model) if given.is_metric else check)
        if out:
            written = [*out.write_cameras(result.global_model), *out.write_companions(result)]
            result = replace(result, notes=(*result.notes, *written))
        if page is not None:
            from mvref.photogrammetry.api.report import report_on

            report_on(page, given, given.photos, result, settings.workers)
    carrier = motion.RollingModel(result.model, result.motions) if result.motions else result.model
    return replace(result, model=carrier)


class _Output:
    """A refined model's files. They are checked before the work, and put in place as `stack` closes.

    Those that go with the model are put in place first, so that it never names a missing one.
    """

    def __init__(
        self, stack: ExitStack, output: StrPath, given: PosedPhotos, overwrite: bool, inputs: list[Path]
    ):
        self.stack, self.given, self.inputs, self.path = stack, given, inputs, as_path(output, "output")
        source, suffix = given.source, "" if self.path.is_dir() else self.path.suffix.lower()
        self.is_json = self.path.suffix.lower() == ".json"
        self.is_copy = not self.is_json and suffix == source.copy_suffix
        self.is_folder = not (self.is_json or self.is_copy)
        if self.is_folder:
            if program := next((kind.program for kind in FORMATS if kind.copy_suffix == suffix), None):
                raise InputError(f"{self.path}: only cameras that came from {program} go into such a file")
            as_folder(output, "a folder for a COLMAP model or a .json file")
            self.draft = stack.enter_context(output_folder(self.path, overwrite, inputs))
        else:
            self._content(given.model)  # so that what the format cannot hold is refused now
            keep = is_no_foreign_transforms if self.is_json else None
            self.draft = stack.enter_context(output_file(self.path, overwrite, inputs, keep))
        if self.is_json:
            self.cloud = self._draft("points.ply", is_our_cloud)
        self.motion = self._draft("motion.json", motion.is_our_motion)

        memory, kept = self.beside("photos.json"), given.attachments
        if self.is_json and isinstance(source, Transforms):  # what it states is not repeated
            kept = Attachments(**{k: v for k, v in vars(kept).items() if v != getattr(source.attachments, k)})
        if not self.is_json or replace(kept, folder=None) != Attachments() or memory.exists():
            self._draft("photos.json", is_our_attachments).write_text(kept.text(memory), encoding="utf-8")
        inputs += [] if self.is_folder else [self.path, self.beside("points.ply")]

    def beside(self, name: str) -> Path:
        return companion(self.path, self.is_folder, name)

    def _draft(self, name: str, keep: Keep | None = None) -> Path:
        """The draft of a file that goes with the model, or without `keep` of a folder."""
        if self.is_folder:
            return self.draft / name
        output = partial(output_file, keep=keep) if keep else output_folder
        return self.stack.enter_context(output(self.beside(name), True, self.inputs))

    def place_for(self, page: Path) -> Path:
        """Where to write the report. One inside the output folder is part of it, and goes into the draft."""
        real, folder = Path(os.path.realpath(page)), Path(os.path.realpath(self.path))
        if not (self.is_folder and real.is_relative_to(folder)):
            return page
        name = real.relative_to(folder).as_posix()
        if real.suffix in (".bin", ".txt") or name in (".", "motion.json", "photos.json", "rolling"):
            raise InputError(f"{page}: the model is written there; choose another name for the report")
        return self.draft / name

    def _content(self, model: pycolmap.Reconstruction) -> bytes:
        """The output, if it is one file."""
        source, folder = self.given.source, self.given.folder
        if self.is_copy:
            return source.rewritten(model)
        if folder is None:
            raise InputError(f"{self.path}: it names its photos by path, so images must be a folder")
        cloud = self.beside("points.ply") if model.num_points3D() else None
        like = source if isinstance(source, Transforms) else None
        return transforms_text(model, self.path, folder, like=like, cloud=cloud).encode()

    def write_cameras(self, model: pycolmap.Reconstruction) -> Iterator[str]:
        """Write the model, and yield sentences for the summary."""
        source = self.given.source
        if not self.is_folder:
            self.draft.write_bytes(self._content(model))
            if self.is_json and model.num_points3D():
                write_points(model, self.cloud)
                yield f"The points are in {self.beside('points.ply')}."
            return
        write_model(model, self.draft, source.is_text, source.has_rigs)
        if source.is_text and any(" " in name for name in posed_images(model)):
            yield "Some names hold spaces, at which COLMAP cuts them when it reads a model in text."
        for name, content in (sidecars := source.sidecars(model)).items():
            (self.draft / name).parent.mkdir(parents=True, exist_ok=True)
            (self.draft / name).write_bytes(content)
        if sidecars:
            yield f"Wrote {len(sidecars):,} XMP files too. RealityScan reads them from beside the photos."

    def write_companions(self, result: CameraResult) -> Iterator[str]:
        """Write the rolling shutter's motions and the masks of fixed parts, and yield sentences."""
        if result._global is not None:
            draft, memory = self._draft("rolling"), self.beside("rolling") / "photos.json"
            is_text = self.given.source.is_text
            motion.write_rolling(draft, result.model, result.motions, result.global_model, is_text)
            (draft / memory.name).write_text(self.given.attachments.text(memory), encoding="utf-8")
            yield describe_layout(self.beside("rolling"), self.path)
        elif result.motions:
            self.motion.write_text(motion.motion_text(result.motions, result.model), encoding="utf-8")
            yield f"The motions are in {self.beside('motion.json')}, for `mvref export` to undo."
        if result.check._masks is not None:
            write_masks(result.check._masks, self._draft("masks"))
            yield f"Masks for the fixed parts are in {self.beside('masks')}."
