"""What a refinement of cameras returns."""

from dataclasses import dataclass, field

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.geometry.shutter import PhotoMotion
from mvref.io.scene import name_some
from mvref.photogrammetry.check.result import CheckResult


@dataclass(frozen=True)
class PhotoChange:
    """What became of one photo's camera. Errors are the judge's, and NaN if it has too little evidence."""

    error_before: float  # pixels
    error_after: float
    observations: int
    rotation: float  # degrees that the camera rotated
    distance: float  # that it moved, in the model's units


@dataclass(frozen=True)
class CameraResult:
    model: pycolmap.Reconstruction  # in the given world, with the given ids and names; see `motions`
    improved: bool  # if not, `model` has the given cameras
    error_before: float  # the judge's median, in pixels; NaN if it has no evidence
    error_after: float
    kept: dict[str, str]  # the photos that were not refined, and why; they move with those that were
    notes: tuple[str, ...]  # sentences: what changed in the intrinsics, which cameras were placed again
    seconds: float
    check: CheckResult  # the verdict on `model`; against the given cameras, if it improves on them
    _photos: dict[str, PhotoChange] = field(repr=False)  # for every posed image
    motions: dict[str, PhotoMotion] = field(default_factory=dict, repr=False)  # with a rolling shutter
    _global: "CameraResult | None" = field(default=None, repr=False)  # then the best without, for `auto`

    @property
    def global_model(self) -> pycolmap.Reconstruction:
        """The cameras for programs that know no rolling shutter: `model`, unless `auto` has found one."""
        return (self._global or self).model

    def summary(self) -> str:
        lines = []
        if self.improved and (before := self.check.against) is not None:
            moved = [change for name, change in self._photos.items() if name not in self.kept]
            rotations, distances = np.array([(c.rotation, c.distance) for c in moved]).T
            lines += [
                f"Refined {len(moved):,} of {len(self._photos):,} cameras in {self.seconds:.1f} s.",
                f"Rendered from their neighbours, the photos went from {before.psnr_db:.2f} to "
                f"{self.check.psnr_db:.2f} dB ({before.gain_db:+.2f} +/- {before.gain_uncertainty_db:.2f}), "
                f"and the cameras' error from {self.error_before:.3f} to {self.error_after:.3f} px.",
                f"Cameras turned by a median of {np.median(rotations):.3f} degrees (at most "
                f"{rotations.max():.3f}) and moved by {np.median(distances):.3g} (at most "
                f"{distances.max():.3g}) in the model's units.",
            ]
        figures = [] if self.improved else self.check.figure_lines()
        return "\n".join([*lines, *self.notes, *self.kept_lines(), *figures, *self.check.verdict_lines()])

    def kept_lines(self) -> list[str]:
        lines = []
        for reason in dict.fromkeys(self.kept.values()):
            names = [name for name, cause in self.kept.items() if cause == reason]
            which = "all cameras" if len(names) == len(self._photos) else name_some(names)
            fate = "Only moved with their neighbours" if self.improved else "Kept as given"
            lines.append(f"{fate}, because {reason}: {which}.")
        return lines
