"""The options of a refinement of cameras, shared by the Python API, the command line and Hydra."""

from dataclasses import dataclass

from mvref.options import Options

INTRINSICS = ("auto", "fixed", "focal", "all")


@dataclass(frozen=True, kw_only=True)
class CameraOptions(Options):
    """Of the keypoint options, these apply: aligner, weights, device, threads, max_edge, rounds, progress."""

    intrinsics: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect("intrinsics", self.intrinsics in INTRINSICS, f"one of {', '.join(INTRINSICS)}")
