"""What a reconstruction returns."""

from dataclasses import dataclass, field
from pathlib import Path

from mvref.colmap_api import pycolmap
from mvref.io.colmap.model import posed_images, read_model
from mvref.photogrammetry.formats.motion import Motions, RollingModel, true_cameras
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


def stored_result(run: Run) -> ReconstructionResult:
    first, found = read_model(run.out.model), run.stages.findings
    model, motions = true_cameras(run.out.model, first)[:2]
    absent = sorted(run.photos.sources.keys() - posed_images(model).keys())
    return ReconstructionResult(
        model=RollingModel(model, motions) if motions else model,
        unplaced={name: found.unplaced.get(name, "no cause was recorded") for name in absent},
        doubts=tuple(found.doubts),
        notes=tuple(found.notes),
        dataset=run.out.dataset if run.may_export else None,
        verdict=found.verdict,
        motions=motions,
        global_model=first,
    )
