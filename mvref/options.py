"""The options of a refinement, shared by the Python API, the command line and Hydra."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from numbers import Integral, Real
from typing import Any, cast

from mvref.errors import InputError

PARTITIONS = ("none", "intra", "intra_inter", "full", "loose")
SOLVERS = ("numba", "ceres")
PRECISIONS = ("float32", "tf32", "bfloat16")


@dataclass(frozen=True)
class MultiviewDefaults:
    """The multi-view settings that suit an aligner's flows. The defaults are the paper's."""

    partition: str = "full"
    intra_scale: float = 4.0
    inter_scale: float = 1.0
    prior_power: float = 1.0  # above 1, the partition `loose` frees well-aligned tracks further


@dataclass(frozen=True, kw_only=True)
class Options:
    """Lengths are in working pixels. A multi-view option left at None takes the aligner's choice."""

    aligner: str = "affine"  # or package.module:Class, a .yaml file, or a config on Hydra's search path
    aligner_settings: dict[str, Any] | None = None  # further arguments of its constructor
    weights: str | os.PathLike[str] | None = None
    device: str = "auto"
    precision: str = "float32"  # of networks; the others are faster on recent hardware
    threads: int | None = None
    max_edge: int = 1600

    rounds: int | None = None
    partition: str | None = None
    intra_scale: float | None = None
    inter_scale: float | None = None
    max_shift: float = 16.0
    constant_flow: bool = False
    solver: str = "numba"

    skip_unreadable: bool = False
    progress: bool = False
    work_dir: str | os.PathLike[str] | None = None
    slurm: int | None = None
    slurm_options: dict[str, Any] | None = None
    memory: float | None = None  # GB to plan for; by default half of what is available

    def __post_init__(self) -> None:
        self._expect("aligner", isinstance(self.aligner, str), 'a name, or "package.module:Class"')
        self._expect("device", isinstance(self.device, str), "a name such as cpu or cuda:0")
        self._expect("precision", self.precision in PRECISIONS, f"one of {', '.join(PRECISIONS)}")
        self._expect("partition", self.partition in (None, *PARTITIONS), f"one of {', '.join(PARTITIONS)}")
        self._expect("solver", self.solver in SOLVERS, f"one of {', '.join(SOLVERS)}")
        self._expect("max_edge", _is_count(self.max_edge, 32), "a whole number, at least 32")
        for name in ("aligner_settings", "slurm_options"):
            self._expect(name, isinstance(getattr(self, name), dict | None), "a dict")
        for name in ("threads", "rounds", "slurm"):
            value = getattr(self, name)
            self._expect(name, value is None or _is_count(value, 1), "a positive whole number")
        self._expect("max_shift", _is_length(self.max_shift), "a positive number")
        for name in ("intra_scale", "inter_scale", "memory"):
            value = getattr(self, name)
            self._expect(name, value is None or _is_length(value), "a positive number")
        for name in ("weights", "work_dir"):
            self._expect(name, isinstance(getattr(self, name), str | os.PathLike | None), "a path")
        for name in ("constant_flow", "skip_unreadable", "progress"):
            self._expect(name, isinstance(getattr(self, name), bool), "True or False")

    def _expect(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise InputError(f"option {name} must be {expected}, not {getattr(self, name)!r}")

    @classmethod
    def of(cls, **values: Any) -> "Options":
        """Like the constructor, but an unknown name is an `InputError` that lists the known ones."""
        known = [field.name for field in fields(cls)]
        if unknown := sorted(set(values) - set(known)):
            raise InputError(f"unknown option {', '.join(unknown)}; the options are {', '.join(known)}")
        return cls(**values)

    @property
    def unread(self) -> frozenset[str]:
        """The options that are accepted, but have no effect."""
        return frozenset()

    @property
    def workers(self) -> int:
        """The number of threads to use: `threads`, or every core this process may run on."""
        if self.threads is not None:
            return int(self.threads)
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def filled(default: Any, given: object, name: str) -> Any:
    """The setting `default`, or each of a group of them, replaced by what is given."""
    if isinstance(default, int | float):
        if type(given) not in (int, type(default)) or not 0 < cast(float, given) < math.inf:
            raise InputError(f"option {name} must be a positive {type(default).__name__}, not {given!r}")
        return given
    values, known = vars(given) if is_dataclass(given) else given, vars(default)
    if not isinstance(values, Mapping) or values.keys() - known.keys():
        raise InputError(f"option {name} has the settings {', '.join(known)}; it cannot be {given!r}")
    return replace(default, **{key: filled(known[key], values[key], f"{name}.{key}") for key in values})


def _is_count(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _is_length(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
