"""What a refinement of cameras returns."""

from dataclasses import dataclass, field

import numpy as np

from mvref.colmap_api import pycolmap


@dataclass(frozen=True)
class PhotoChange:
    """What became of one photo's camera. Errors are medians over held-out patches, NaN if it sees none."""

    error_before: float  # pixels
    error_after: float
    observations: int
    rotation: float  # degrees that the camera turned
    distance: float  # that it moved, in the model's units


@dataclass(frozen=True)
class PatchSample:
    """One held-out patch, for showing by eye. Pixels are those of the photos as stored."""

    names: tuple[str, ...]  # the V photos that see it
    observed: np.ndarray  # (V, 2) where the pixels put it
    before: np.ndarray  # (V, 2) where the given cameras put it
    after: np.ndarray  # (V, 2) where the returned cameras put it


@dataclass(frozen=True)
class CameraResult:
    model: pycolmap.Reconstruction  # in the given world, with the given ids and names
    improved: bool  # if not, `model` has the given cameras
    error_before: float  # median over the held-out patches, in pixels; NaN if there are none
    error_after: float
    kept: dict[str, str]  # the photos whose cameras are as given, and why
    notes: tuple[str, ...]  # sentences: what changed in the intrinsics, which cameras were placed again
    seconds: float
    _photos: dict[str, PhotoChange] = field(repr=False)  # for every posed image
    _samples: tuple[PatchSample, ...] = field(repr=False)

    def summary(self) -> str:
        lines = []
        if self.improved:
            moved = [change for name, change in self._photos.items() if name not in self.kept]
            rotations, distances = np.array([(c.rotation, c.distance) for c in moved]).T
            lines += [
                f"Refined {len(moved):,} of {len(self._photos):,} cameras in {self.seconds:.1f} s. The error "
                f"of held-out patches went from {self.error_before:.3f} to {self.error_after:.3f} px.",
                f"Cameras turned by a median of {np.median(rotations):.3f} degrees (at most "
                f"{rotations.max():.3f}) and moved by {np.median(distances):.3g} (at most "
                f"{distances.max():.3g}) in the model's units.",
            ]
        lines += self.notes
        for reason in dict.fromkeys(self.kept.values()):
            names = [name for name, own in self.kept.items() if own == reason]
            which = "all cameras" if len(names) == len(self._photos) else ", ".join(names)
            lines.append(f"Kept as given, because {reason}: {which}.")
        return "\n".join(lines)
