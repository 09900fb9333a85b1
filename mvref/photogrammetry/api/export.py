"""From cameras in any format to the folder that splat and NeRF trainers take."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import BadModelError, InputError
from mvref.io.images.image_set import StrPath
from mvref.io.outputs.destinations import as_folder
from mvref.io.outputs.folder import output_folder
from mvref.io.scene import name_some
from mvref.photogrammetry.api.world import choose_world, given_control, with_world_verdict
from mvref.photogrammetry.check.verdict import BAD, UNKNOWN
from mvref.photogrammetry.export.dataset import write_dataset
from mvref.photogrammetry.formats.posed_photos import read_posed_photos
from mvref.photogrammetry.options import ExportOptions
from mvref.photogrammetry.refine.points import judged_with_points

_REMEDY = (
    "`mvref refine --model` mends cameras that are roughly right, and `mvref reconstruct` finds them from "
    "the photos alone."
)
_OVERRIDE = "--keep-bad writes it anyway."
_NO_POINTS = (
    "The model has no points, so they were triangulated from matches. `mvref refine --model` gives more of "
    "them, and better cameras."
)


class ExportSummary(list[str]):
    """Sentences on what was written. The last are the judge's."""

    def __init__(self, notes: Iterable[str], verdict: str, verdict_lines: list[str]) -> None:
        super().__init__([*notes, *verdict_lines])
        self.verdict, self.verdict_lines = verdict, verdict_lines


def export_model(
    images: StrPath | Mapping[str, StrPath | np.ndarray] | None,
    model: StrPath | pycolmap.Reconstruction,
    output: StrPath,
    *,
    masks: StrPath | None = None,
    overwrite: bool = False,
    **options: Any,
) -> ExportSummary:
    """Write a trainer's folder, and return sentences on it. The arguments are as for `refine_model`.

    `options` are the fields of `ExportOptions`. Only the largest rigid part is exported, less the photos
    whose cameras are bad, and a bad verdict raises `BadModelError`; `keep_bad` exports everything.
    """
    asked, target = ExportOptions.of(**options), as_folder(output)
    given = read_posed_photos(images, model, masks, asked.skip_unreadable, exclude=asked.exclude)
    cameras, hidden, notes, dropped = given.model, given.masks, list(given.notes), list[str]()
    verdict, lines = UNKNOWN, [f"Verdict: {UNKNOWN}, as one photo cannot be compared with another."]
    if given.excluded:
        notes.append(f"Left out, as asked: {name_some(given.excluded)}.")
    marks = given_control(asked.control, asked.check_points, given.photos)
    lists = [Path(file) for file in (asked.exclude, asked.control) if isinstance(file, str | os.PathLike)]

    def refuse_if_bad(*causes: str) -> None:
        if verdict == BAD and not asked.keep_bad:
            raise BadModelError("\n".join(["no dataset was written.", *causes, _OVERRIDE]))

    with output_folder(target, overwrite, given.files() + lists) as draft:
        try:
            if len(given.photos.sources) > 1:
                check, cameras = judged_with_points(
                    cameras, given.motions, given.photos, hidden, asked, refuse=not asked.keep_bad
                )
                check = check.with_unplaced(dict.fromkeys(given.without_camera, ""))
                verdict, lines, hidden = check.verdict, check.verdict_lines(), check._masks or hidden
                if check.to_drop and not asked.keep_bad:
                    dropped, notes = list(check.to_drop), notes + check.drop_lines()
            refuse_if_bad(*lines, _REMEDY)
            if cameras.num_points3D() and not given.model.num_points3D():
                notes.append(_NO_POINTS)
            world = choose_world(asked.world, cameras, given.photos, marks, without=dropped)
            verdict, lines = with_world_verdict(verdict, lines, world)
            refuse_if_bad(*world.notes, *lines)
            notes += write_dataset(
                cameras,
                given.photos,
                draft,
                asked,
                masks=hidden,
                motions=given.motions,
                without={*given.excluded, *dropped},
                world=world,
                verdict=verdict,
                z_up=not np.allclose(world.rotation, np.eye(3)),
                attachments=given.attachments,
            )
        except InputError as error:
            raise type(error)(f"{given.label}: {error}") from error
    return ExportSummary(notes, verdict, lines)
