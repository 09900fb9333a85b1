"""The options of a refinement of cameras, shared by the Python API, the command line and Hydra."""

import logging
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self, cast

from mvref.options import Options, filled
from mvref.photogrammetry.stereo.settings import PatchSettings

INTRINSICS = ("auto", "fixed", "focal", "all")
SHUTTERS = ("global", "rolling", "auto")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StartSettings:
    nearby_pairs: int = 6  # photos to match each with, by their cameras
    alike_pairs: int = 2  # and by their looks
    alike_pairs_if_lost: int = 10
    inlier_sigmas: float = 4.0  # standard deviations of a keypoint
    tolerated_degrees: float = 5.0  # that a given pose may be off; four times the median is tolerated too
    least_share: float = 0.8  # of the usual share of a photo's matches, that its camera must explain
    rival_residual: float = 0.85  # of the lower quartile, below which the nearer points overrule the rest


@dataclass(frozen=True)
class IntrinsicsSettings:
    """The shares of the held-out cost that freeing a parameter must remove."""

    margin: float = 0.01
    early_margin: float = 0.04  # before the last round
    delicate_margin: float = 0.05  # for the principal point and tangential distortion
    bending_margin: float = 0.15  # for taking up a part of a rolling shutter that is not modelled
    split_margin: float = 0.08  # for giving each photo of one camera its own focal lengths


@dataclass(frozen=True)
class AdjustmentSettings:
    iterations: int = 6
    loss_scale: float = 2.0  # of the Cauchy loss, in median residuals
    keypoint_weight: float = 0.5  # keypoints are biased where patches are not, so they count less
    keypoints: int = 200  # observations for each image
    settled_degrees: float = 0.25  # rounds go on while a camera turns by this much more than the rest


@dataclass(frozen=True)
class ShutterSettings:
    margin: float = 0.35  # of the held-out cost, that a rolling shutter must remove
    margin_on_a_path: float = 0.1  # if the motions clearly follow the path's velocity
    least_photos: int = 6  # with fewer, motions can explain almost anything
    most_photos: int = 60  # that the trials take, and that the priors are learned from
    noise: float = 2.0  # times the residuals' own, since the errors of patches go together
    observations: int = 600  # for each image, in the trials


@dataclass(frozen=True)
class Tuning:
    """For research, and free to change between releases. Every value is a positive number."""

    start: StartSettings = StartSettings()
    patches: PatchSettings = PatchSettings()
    intrinsics: IntrinsicsSettings = IntrinsicsSettings()
    adjustment: AdjustmentSettings = AdjustmentSettings()
    shutter: ShutterSettings = ShutterSettings()


@dataclass(frozen=True, kw_only=True)
class CameraOptions(Options):
    intrinsics: str = "auto"
    shutter: str = "auto"
    patches: int | None = None  # cut from each photo; by default 500 to 1,100, and fewer in large sets
    views: int = 20  # the most other photos that a patch is looked for in
    relief: bool = True  # whether a patch may be curved
    tuning: Tuning = Tuning()  # or nested dicts of the values that differ

    ignored: ClassVar[frozenset[str]] = frozenset(field.name for field in fields(Options)).difference(
        ("aligner", "weights", "device", "threads", "max_edge", "rounds", "progress", "skip_unreadable"),
        ("work_dir", "slurm", "slurm_options", "memory"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect("intrinsics", self.intrinsics in INTRINSICS, f"one of {', '.join(INTRINSICS)}")
        self._expect("shutter", self.shutter in SHUTTERS, f"one of {', '.join(SHUTTERS)}")
        self._expect("relief", isinstance(self.relief, bool), "True or False")
        for name, value in (("patches", 1 if self.patches is None else self.patches), ("views", self.views)):
            self._expect(name, type(value) is int and value > 0, "a positive whole number")
        object.__setattr__(self, "tuning", filled(Tuning(), self.tuning, "tuning"))

    @property
    def unread(self) -> frozenset[str]:
        """Surface patches are aligned on grey levels, as by `affine`, or with the network of `learned`."""
        more = {"learned": (), "affine": ("weights", "device")}.get(
            self.aligner, ("aligner", "weights", "device")
        )
        return self.ignored.union(more)

    @classmethod
    def of(cls, **values: Any) -> Self:
        options = cast(Self, super().of(**values))
        if names := sorted(name for name in options.unread if getattr(options, name) != getattr(cls(), name)):
            log.warning(
                "These options are for keypoints, and have no effect on cameras: %s.", ", ".join(names)
            )
        return options
