"""What the stages share: the layout of the output, the options and the photos."""

from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from mvref.io.colmap.model import read_model
from mvref.io.images.image_set import ImageSet
from mvref.io.outputs.record import files_of
from mvref.options import Options
from mvref.photogrammetry.api.world import given_control
from mvref.photogrammetry.capture.files import Capture
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.fixed import with_fixed_parts_hidden
from mvref.photogrammetry.check.verdict import BAD
from mvref.photogrammetry.formats.control import Control, check_point_names
from mvref.photogrammetry.formats.motion import TrueCameras, rolling_folder, true_cameras
from mvref.photogrammetry.formats.positions import read_world
from mvref.photogrammetry.reconstruct.attempts import Attempt, Context
from mvref.photogrammetry.sfm import lenses
from mvref.photogrammetry.sfm.database import read_cameras
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.runtime.stages import Stages, recorded_outputs
from mvref.threads import Threads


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
    """Its cached properties are first read after the stage that they depend on."""

    source: Path
    capture: Capture
    out: Layout
    options: ReconstructOptions
    stages: Stages
    overwrite: bool
    photos: ImageSet  # at first the capture's, then with the videos' frames, and then those of the database
    mapped: Attempt | None = None  # unless an earlier run did the mapping

    @property
    def folder(self) -> Path:
        """The folder of the photos."""
        return self.out.images if self.capture.videos else self.capture.folder

    @property
    def frames(self) -> set[str]:
        return set(self.photos.sources) - set(self.capture.photos.sources) if self.capture.videos else set()

    @cached_property
    def masks(self) -> Masks:
        """The user's, and what stays fixed in the picture."""
        return with_fixed_parts_hidden(self.capture.masks(self.photos), Threads(self.options.workers))

    @property
    def shared_options(self) -> dict[str, Any]:
        shared = {option.name: getattr(self.options, option.name) for option in fields(Options)}
        return shared | {"work_dir": self.options.work_dir or self.out.unfinished}

    @cached_property
    def context(self) -> Context:
        options, cameras = self.options, read_cameras(self.out.raw)
        guessed = lenses.guessed_sharing(self.photos, cameras) if options.camera == "auto" else ()
        refinement = {"rounds": None, "intrinsics": options.free_intrinsics, "shutter": options.shutter}
        masks = self.capture.masks(self.photos)
        return Context(
            options,
            cameras,
            set(guessed) - self.frames,
            masks,
            self.out.work,
            self.shared_options | refinement,
        )

    @cached_property
    def cameras(self) -> TrueCameras:
        """The finished model, as it is stored."""
        return true_cameras(self.out.model, read_model(self.out.model))

    @property
    def may_export(self) -> bool:
        return self.stages.findings.verdict != BAD or self.options.keep_bad

    def recorded_world(self) -> tuple[dict[str, object], list[object]]:
        """The place on the Earth, and the key of the options that led to it."""
        path = self.out.world
        return read_world(path) if self.stages.wrote(path) and path.is_file() else ({}, [])


def control_of(options: ReconstructOptions, photos: ImageSet) -> Control | None:
    file = None if options.control is None else Path(options.control)
    return given_control(file, check_point_names(options.check_points), photos)
