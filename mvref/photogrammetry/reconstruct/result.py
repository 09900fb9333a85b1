"""What a reconstruction returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from mvref.colmap_api import pycolmap
from mvref.io.colmap.model import posed_images
from mvref.photogrammetry.formats.motion import Motions, RollingModel
from mvref.photogrammetry.reconstruct.run import Run
from mvref.photogrammetry.sfm import diagnosis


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
