"""What the stages share: the layout of the output, the choices and the photos."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from mvref.errors import InputError
from mvref.io.images.image_set import ImageSet, StrPath
from mvref.io.outputs.cache import digest
from mvref.io.outputs.destinations import input_file
from mvref.io.outputs.ownership import files_of
from mvref.io.text import read_text
from mvref.options import Options
from mvref.photogrammetry.api.world import given_control
from mvref.photogrammetry.capture.files import Capture
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.fixed import with_fixed_parts_hidden
from mvref.photogrammetry.check.verdict import BAD
from mvref.photogrammetry.formats.motion import rolling_folder
from mvref.photogrammetry.formats.names import named_photos
from mvref.photogrammetry.formats.positions import gps_position, read_world
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.runtime.stages import Stages, recorded_outputs
from mvref.threads import Threads


class Choices(NamedTuple):
    """The flags that change no camera. Defaults have empty keys, as in releases without the flags."""

    exclude: StrPath | Iterable[str] | None
    keep_bad: bool
    keep_metadata: bool
    depth: bool
    world: str
    control: Path | None
    check_points: list[str]

    def dataset_key(self) -> list[object]:
        is_file = isinstance(self.exclude, str | os.PathLike)
        names = read_text(input_file(self.exclude, "list of photos")) if is_file else self.exclude
        names = sorted(map(str, names)) if isinstance(names, Iterable) and not is_file else names
        key = [str(names), self.keep_bad, self.depth] if names or self.keep_bad or self.depth else []
        return [*key, "metadata"] if self.keep_metadata else key

    def world_key(self) -> list[object]:
        if self.control is not None:
            return [self.world, digest(read_text(self.control)), *self.check_points]
        return [] if self.world == "auto" else [self.world]

    def check(self, photos: ImageSet) -> None:
        """Refuse now what would otherwise fail after all the work."""
        if self.exclude is not None and len(named_photos(self.exclude, photos.sources)) == len(
            photos.sources
        ):
            raise InputError("every photo is excluded, so there would be no dataset")
        positions = (gps_position(photos.exif(name)) is not None for name in photos.sources)
        control = given_control(self.control, self.check_points, photos)
        if control is None and self.world == "gps" and sum(positions) < 3:
            raise InputError("GPS cannot set the world, as fewer than 3 photos have a position")


class Layout:
    """The layout of the output."""

    def __init__(self, root: Path) -> None:
        self.root, self.record, self.work = root, root / "stages.json", root / "mvref-work"
        self.images = root / "images"  # only from videos
        self.raw, self.database = root / "raw.db", root / "database.db"
        self.sparse, self.ply, self.report = root / "sparse", root / "points.ply", root / "report.html"
        self.dataset, other = root / "dataset", root / "mvref-dataset"
        ours = recorded_outputs(self.record)
        if other in ours or (self.dataset not in ours and files_of(self.dataset)):
            self.dataset = other  # the first release wrote no dataset, and left that name to the user
        self.model, self.rolling = self.sparse / "0", rolling_folder(self.sparse, True)
        self.mapped, self.dense = self.work / "mapped", self.work / "with-patches"
        self.unfinished = self.work / "flows"  # and what else a killed stage carries on from
        self.world = root / "world.json"  # only if it is on the Earth, or was asked for
        self.keypoint_report, self.masks = self.work / "report.html", root / "fixed-masks"


@dataclass
class Run:
    source: Path
    capture: Capture
    out: Layout
    options: ReconstructOptions
    stages: Stages
    choices: Choices
    overwrite: bool
    photos: ImageSet  # at first the capture's, then with the videos' frames, and then those of the database

    @property
    def folder(self) -> Path:
        """The folder of the photos."""
        return self.out.images if self.capture.videos else self.capture.folder

    @property
    def frames(self) -> set[str]:
        return (
            self.photos.sources.keys() - self.capture.photos.sources.keys() if self.capture.videos else set()
        )

    @cached_property
    def masks(self) -> Masks:
        """The user's, and what stays fixed in the picture."""
        return with_fixed_parts_hidden(self.capture.masks(self.photos), Threads(self.options.workers))

    @property
    def shared_options(self) -> dict[str, Any]:
        shared = {option.name: getattr(self.options, option.name) for option in fields(Options)}
        return shared | {"work_dir": self.options.work_dir or self.out.unfinished}

    @property
    def may_export(self) -> bool:
        return self.stages.findings.verdict != BAD or self.choices.keep_bad

    def recorded_world(self) -> tuple[dict[str, object], list[object]]:
        """The place on the Earth, and the key of the choices that led to it."""
        path = self.out.world
        return read_world(path) if self.stages.wrote(path) and path.is_file() else ({}, [])
