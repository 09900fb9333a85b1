"""The options of a refinement of cameras, shared by the Python API, the command line and Hydra."""

from dataclasses import dataclass

from mvref.options import Options, option
from mvref.photogrammetry.options import INTRINSICS, INTRINSICS_HELP, RESOURCES, SHUTTER_HELP, SHUTTERS
from mvref.photogrammetry.stereo.settings import PatchSettings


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
    split_margin: float = 0.08  # for giving each photo of one camera separate focal lengths


@dataclass(frozen=True)
class AdjustmentSettings:
    iterations: int = 6
    loss_scale: float = 2.0  # of the Cauchy loss, in median residuals
    keypoint_weight: float = 0.5  # keypoints are biased where patches are not, so they count less
    keypoints: int = 200  # observations for each image
    settled_degrees: float = 0.25  # rounds go on while a camera rotates by this much more than the rest


@dataclass(frozen=True)
class ShutterSettings:
    margin: float = 0.35  # of the held-out cost, that a rolling shutter must remove
    margin_on_a_path: float = 0.1  # if the motions clearly follow the path's velocity
    least_photos: int = 6  # with fewer, motions can explain almost anything
    most_photos: int = 60  # that the trials take, and that the priors are learned from
    noise: float = 2.0  # times that of the residuals, since the errors of patches go together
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
    intrinsics: str = option("auto", INTRINSICS_HELP, choices=INTRINSICS)
    shutter: str = option("auto", SHUTTER_HELP, choices=SHUTTERS)
    patches: int | None = option(None, "to cut from each photo, if not up to 1,100, by the set's size", "N")
    views: int = option(20)  # the most other photos that a patch is looked for in
    relief: bool = option(True)  # whether a patch may be curved
    tuning: Tuning = Tuning()  # or nested dicts of the values that differ

    inherited = ("aligner", "weights", "device", "max_edge", "rounds", *RESOURCES)
