"""The options of a reconstruction, shared by the Python API and the command line."""
# ruff: noqa: RUF009 (these calls are `dataclasses.field`)

import os
from dataclasses import dataclass
from functools import partial
from typing import Any

from mvref.errors import InputError
from mvref.matching.options import PairSettings
from mvref.options import option
from mvref.photogrammetry import options as shared

CHOICES = {
    "camera": ("auto", "single", "per-folder", "per-image", "rig"),
    "pairs": ("auto", "exhaustive", "sequential", "retrieval"),
    "mapper": ("auto", "incremental", "global"),
}
_SHARING = "which photos share one: auto goes by EXIF, size and folder; a rig has a folder for each"
_matching, _mapping = partial(option, stage="matching"), partial(option, stage="mapping")


@dataclass(frozen=True)
class MappingSettings:
    matches_per_pair: int = 200  # enough to map with; the cameras are refined afterwards
    missing_share: float = 0.02  # of the connected photos; with more left out, other mappers are tried
    growth: float = 1.4  # of the model, between adjustments of the whole
    max_error: float = 4.0  # pixels of a photo reduced to 1600, that an observation's error may reach


@dataclass(frozen=True)
class SfmTuning:
    """For research, and free to change between releases. Every value is a positive number."""

    pairs: PairSettings = PairSettings()
    mapping: MappingSettings = MappingSettings()


@dataclass(frozen=True, kw_only=True)
class ReconstructOptions(shared.DatasetOptions):
    frames: int | None = option(None, "from the videos, if not by their motion", "N", least=2, stage="frames")
    feature: str = _matching("sift", "such as aliked, disk or superpoint", "NAME")
    feature_settings: dict[str, Any] | None = _matching(None, "a setting of the feature; may be repeated")
    matcher: str = _matching("nearest", "nearest, lightglue, package.module:Class or a config", "NAME")
    matcher_settings: dict[str, Any] | None = _matching(None, "a setting of the matcher; may be repeated")
    pairs: str = _matching("auto", "auto is sequential for videos, else retrieval", choices=CHOICES["pairs"])
    camera: str = _matching("auto", _SHARING, choices=CHOICES["camera"])
    camera_model: str | None = _matching(None, "one of COLMAP's to keep to, such as OPENCV_FISHEYE", "NAME")
    calibration: str | os.PathLike[str] | None = _matching(
        None, "intrinsics to hold: COLMAP's cameras.txt, OpenCV's YAML or XML, or a transforms.json", "FILE"
    )
    focal: float | None = _matching(None, "a known focal length, in pixels of the photos", "PX")
    intrinsics: str | None = _mapping(None, shared.INTRINSICS_HELP, choices=shared.INTRINSICS)
    mapper: str = _mapping("auto", "another is tried if it leaves photos out", choices=CHOICES["mapper"])
    seed: int = _mapping(0, "of the mapper's random choices", "N", least=0)
    shutter: str = option("auto", shared.SHUTTER_HELP, choices=shared.SHUTTERS, stage="cameras")
    world: str = option("auto", shared.WORLD_HELP, choices=("auto", *shared.WORLDS), stage="world")
    tuning: SfmTuning = _matching(SfmTuning())  # or nested dicts of the values that differ

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.calibration is not None and self.focal is not None:
            raise InputError("--calibration holds a focal length; give either it or --focal")

    @property
    def free_intrinsics(self) -> str:
        """Which intrinsics may change. `auto` may change the camera model and the sharing, unless given."""
        if self.intrinsics is None and self.calibration is not None:
            return "fixed"
        is_settled = self.focal is not None or self.camera_model is not None or self.camera == "per-image"
        return self.intrinsics or ("focal" if is_settled else "auto")
