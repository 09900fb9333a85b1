"""The options of a refinement of cameras, shared by the Python API, the command line and Hydra."""

from dataclasses import dataclass

from mvref.options import Options

INTRINSICS = ("auto", "fixed", "focal", "all")


@dataclass(frozen=True, kw_only=True)
class CameraOptions(Options):
    """Of the keypoint options, these apply: threads, max_edge, rounds, progress."""

    intrinsics: str = "auto"
    patches: int | None = None  # cut from each photo; by default 500 to 1,100, and fewer in large sets
    views: int = 20  # the most other photos that a patch is looked for in
    relief: bool = True  # whether a patch may be curved

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect("intrinsics", self.intrinsics in INTRINSICS, f"one of {', '.join(INTRINSICS)}")
        self._expect("relief", isinstance(self.relief, bool), "True or False")
        for name, value in (("patches", 1 if self.patches is None else self.patches), ("views", self.views)):
            self._expect(name, type(value) is int and value > 0, "a positive whole number")
