"""The options of a reconstruction, shared by the Python API and the command line."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from mvref.matching.options import PairSettings
from mvref.options import Options, filled

CHOICES = {
    "camera": ("auto", "single", "per-folder", "per-image"),
    "pairs": ("auto", "exhaustive", "sequential", "retrieval"),
    "mapper": ("auto", "incremental", "global"),
    "shutter": ("global", "rolling", "auto"),
}


@dataclass(frozen=True)
class MappingSettings:
    matches_per_pair: int = 200  # enough to map with; the cameras are refined afterwards
    missing_share: float = 0.02  # of the connected photos; with more left out, other mappers are tried
    growth: float = 1.4  # of the model, between adjustments of the whole
    max_error: float = 4.0  # pixels of a photo reduced to 1600, by which an observation may miss


@dataclass(frozen=True)
class SfmTuning:
    """For research, and free to change between releases. Every value is a positive number."""

    pairs: PairSettings = PairSettings()
    mapping: MappingSettings = MappingSettings()


@dataclass(frozen=True, kw_only=True)
class ReconstructOptions(Options):
    feature: str = "sift"
    matcher: str = "nearest"
    pairs: str = "auto"
    camera: str = "auto"  # which photos share one
    camera_model: str | None = None  # COLMAP's name; None starts from SIMPLE_RADIAL
    mapper: str = "auto"
    shutter: str = "auto"
    frames: int | None = None  # from all videos together; None goes by how far the view moves
    seed: int = 0
    feature_settings: dict[str, Any] | None = None
    matcher_settings: dict[str, Any] | None = None
    tuning: SfmTuning = SfmTuning()  # or nested dicts of the values that differ

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, choices in CHOICES.items():
            self._expect(name, getattr(self, name) in choices, f"one of {', '.join(choices)}")
        for name in ("feature", "matcher"):
            self._expect(name, isinstance(getattr(self, name), str), "a name")
            settings = f"{name}_settings"
            self._expect(settings, isinstance(getattr(self, settings), dict | None), "a dict")
        self._expect("camera_model", isinstance(self.camera_model, str | None), "a name such as OPENCV")
        self._expect(
            "frames", self.frames is None or _is_within(self.frames, 2), "a whole number, at least 2"
        )
        self._expect("seed", _is_within(self.seed, 0), "a whole number from 0 to 2,147,483,647")
        object.__setattr__(self, "tuning", filled(SfmTuning(), self.tuning, "tuning"))


def _is_within(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) < 2**31
