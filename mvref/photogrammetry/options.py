"""The options of `check` and `export`, and what the camera tool's other options share."""
# ruff: noqa: RUF009 (these calls are `dataclasses.field`)

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from mvref.options import Options, option

RESOURCES = ("threads", "skip_unreadable", "progress", "memory", "work_dir", "slurm", "slurm_options")
INTRINSICS = ("auto", "fixed", "focal", "all")
INTRINSICS_HELP = "which may change: those that help held-out patches, none, focal lengths, or all"
SHUTTERS = ("global", "rolling", "auto")
SHUTTER_HELP = "auto goes by the evidence, and puts a rolling one's cameras into rolling/, not at the top"
WORLDS = ("keep", "level", "gps")
WORLD_HELP = "level is z up and centred; gps is east, north and up in metres; auto tries gps, then level"

StrPath = str | os.PathLike[str]
_world, _dataset = partial(option, stage="world"), partial(option, stage="dataset")


@dataclass(frozen=True, kw_only=True)
class CheckOptions(Options):
    max_edge: int = option(Options.max_edge, "half the longer edge at which photos are read", "PX", least=32)

    inherited = ("max_edge", "threads", "skip_unreadable", "progress", "memory")


@dataclass(frozen=True, kw_only=True)
class DatasetOptions(Options):
    """The options of the commands that write a dataset. In Python, a list of names may be a list."""

    exclude: StrPath | Iterable[str] | None = _dataset(None, "photos to leave out, one a line", "NAMES.txt")
    keep_bad: bool = _dataset(False, "write the dataset whatever the verdict, with the photos that are bad")
    keep_metadata: bool = _dataset(False, "keep the photos' GPS, dates, owner and serials, and the place")
    depth: bool = _dataset(False, "add depth maps from stereo, and a dense cloud")
    world: str = _world("keep", WORLD_HELP, choices=WORLDS)
    control: StrPath | None = _world(None, "points as in gcp_list.txt; two give only the scale", "FILE")
    check_points: str | Iterable[str] | None = _world(None, "control points not to fit, as in A,B", "NAMES")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("exclude", "check_points"):
            if isinstance(names := getattr(self, name), Iterator):  # which could be read only once
                object.__setattr__(self, name, list(names))


class ExportOptions(DatasetOptions):
    inherited = RESOURCES
