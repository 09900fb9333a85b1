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
from mvref.options import Options
from mvref.photogrammetry.api.depth import add_depth
from mvref.photogrammetry.api.world import WORLDS, choose_world, given_control, with_world_verdict
from mvref.photogrammetry.check.verdict import BAD, UNKNOWN
from mvref.photogrammetry.export.dataset import write_dataset
from mvref.photogrammetry.formats.posed_photos import read_posed_photos
from mvref.photogrammetry.refine.points import judged_with_points

_REMEDY = (
    "`mvref refine --model` mends cameras that are roughly right, and `mvref reconstruct` finds them from "
    "the photos alone."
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
    exclude: StrPath | Iterable[str] | None = None,
    keep_bad: bool = False,
    keep_metadata: bool = False,
    depth: bool = False,
    world: str = "keep",
    control: StrPath | None = None,
    check_points: str | Iterable[str] | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    skip_unreadable: bool = False,
    progress: bool = False,
    memory: float | None = None,
    work_dir: StrPath | None = None,
    slurm: int | None = None,
    slurm_options: dict[str, Any] | None = None,
) -> ExportSummary:
    """Write a trainer's folder, and return sentences on it. The arguments are as for `refine_model`.

    exclude        photos to leave out: a text file with one name a line, or a list of names
    keep_bad       whether to keep the photos whose cameras are bad. Without it, a bad verdict on the whole
                   model raises `BadModelError`, and nothing is written
    keep_metadata  whether to keep what is personal in the photos' tags, and the model's place on the Earth
    depth          whether to add depth from stereo where the photos came with none, and a dense cloud
    world          keep; level, for z up and centred; or gps, for east, north and up in metres
    control        control points as in OpenDroneMap's gcp_list.txt, which set the world or its scale
    check_points   names of control points to keep out of the fit and report apart
    """
    options = Options(
        threads=threads,
        skip_unreadable=skip_unreadable,
        progress=progress,
        memory=memory,
        work_dir=work_dir,
        slurm=slurm,
        slurm_options=slurm_options,
    )
    if world not in WORLDS:
        raise InputError(f"world must be one of {', '.join(WORLDS)}, not {world!r}")
    target = as_folder(output)
    given = read_posed_photos(images, model, masks, skip_unreadable, exclude=exclude)
    cameras, hidden, notes, bad = given.model, given.masks, list(given.notes), list[str]()
    verdict, verdict_lines = UNKNOWN, [f"Verdict: {UNKNOWN}, as one photo cannot be compared with another."]
    if given.excluded:
        notes.append(f"Left out, as asked: {name_some(given.excluded)}.")
    marks = given_control(control, check_points, given.photos)
    inputs = given.files() + [
        Path(file) for file in (exclude, control) if isinstance(file, str | os.PathLike)
    ]
    with output_folder(target, overwrite, inputs) as draft:
        try:
            if len(given.photos.sources) > 1:
                check, cameras = judged_with_points(
                    cameras, given.motions, given.photos, hidden, options, refuse=not keep_bad
                )
                verdict, verdict_lines, hidden = check.verdict, check.verdict_lines(), check._masks or hidden
                bad = [] if keep_bad else list(check.to_drop)
            if verdict == BAD and not keep_bad:
                raise _refusal([*verdict_lines, _REMEDY])
            if bad:
                notes.append(f"Left out, as their cameras are bad: {name_some(bad)}. --keep-bad keeps them.")
            if cameras.num_points3D() and not given.model.num_points3D():
                notes.append(
                    "The model has no points, so they were triangulated from matches. "
                    "`mvref refine --model` gives more of them, and better cameras."
                )
            chosen = choose_world(world, cameras, given.photos, marks, without=bad)
            verdict, verdict_lines = with_world_verdict(verdict, verdict_lines, chosen)
            if verdict == BAD and not keep_bad:
                raise _refusal([*chosen.notes, *verdict_lines])
            notes += write_dataset(
                cameras,
                given.photos,
                draft,
                masks=hidden,
                motions=given.motions,
                without={*given.excluded, *bad},
                world=chosen,
                verdict=verdict,
                z_up=not np.allclose(chosen.rotation, np.eye(3)),
                keep_metadata=keep_metadata,
                attachments=given.attachments,
                skip_unreadable=skip_unreadable,
                threads=threads,
                progress=progress,
            )
            if depth:
                notes += add_depth(draft, options)
        except InputError as error:
            raise type(error)(f"{given.label}: {error}") from error
    return ExportSummary(notes, verdict, verdict_lines)


def _refusal(lines: list[str]) -> BadModelError:
    return BadModelError("\n".join(["no dataset was written.", *lines, "--keep-bad writes it anyway."]))
