"""What the stages share: the layout of the output, the options, the photos and the result."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from mvref.colmap_api import pycolmap
from mvref.io.colmap.model import posed_images, read_model
from mvref.io.images.image_set import ImageSet
from mvref.io.outputs.record import files_of
from mvref.options import Options
from mvref.photogrammetry.api.world import given_control
from mvref.photogrammetry.capture.files import Capture
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.fixed import with_fixed_parts_hidden
from mvref.photogrammetry.check.verdict import BAD
from mvref.photogrammetry.formats.control import Control, check_point_names
from mvref.photogrammetry.formats.motion import (
    Motions,
    RollingModel,
    TrueCameras,
    rolling_folder,
    true_cameras,
)
from mvref.photogrammetry.formats.positions import read_world
from mvref.photogrammetry.reconstruct.attempts import Attempt, Context
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.sfm import diagnosis, guesses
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
        guessed = guesses.guessed_sharing(self.photos, cameras) if options.camera == "auto" else ()
        chosen = self.shared_options
        chosen.update(rounds=None, intrinsics=options.free_intrinsics, shutter=options.shutter)
        masks, refinement = self.capture.masks(self.photos), CameraOptions(**chosen)
        return Context(options, cameras, set(guessed) - self.frames, masks, refinement, self.out.unfinished)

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


@dataclass(frozen=True)
class ReconstructionResult:
    model: pycolmap.Reconstruction  # the largest; with a rolling shutter, that of the true poses
    unplaced: dict[str, str]  # the photos that are not in it, and why
    doubts: tuple[str, ...]  # sentences; there are none if the verdict is good
    notes: tuple[str, ...]  # sentences on what was done
    dataset: Path | None  # the folder for trainers; None after a bad verdict, unless `keep_bad`
    verdict: str  # good, doubtful, bad or unknown
    motions: Motions = field(repr=False)  # of the photos that had a rolling shutter
    global_model: pycolmap.Reconstruction = field(repr=False)  # as in `sparse/0`

    @classmethod
    def of(cls, run: Run) -> Self:
        (model, motions, global_model), found = run.cameras[:3], run.stages.findings
        absent = sorted(run.photos.sources.keys() - posed_images(model).keys())
        return cls(
            model=RollingModel(model, motions) if motions else model,
            unplaced={name: found.unplaced.get(name, "no cause was recorded") for name in absent},
            doubts=tuple(found.doubts),
            notes=tuple(found.notes),
            dataset=run.out.dataset if run.may_export else None,
            verdict=found.verdict,
            motions=motions,
            global_model=model if global_model is None else global_model,
        )

    def summary(self) -> str:
        model = self.model
        lines = [
            f"Registered {model.num_reg_images()} of {model.num_reg_images() + len(self.unplaced)} photos, "
            f"with {model.num_points3D():,} points, {model.compute_num_observations():,} observations and a "
            f"mean reprojection error of {model.compute_mean_reprojection_error():.2f} px.",
            *self.notes,
        ]
        if self.unplaced:
            lines += ["Not in the largest model:", *diagnosis.explain(self.unplaced)]
        return "\n".join([*lines, *self.doubts])
