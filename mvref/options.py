"""The options, each declared once. The flags, the validation, Hydra's keys and the cache keys follow."""

import math
import os
from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields, is_dataclass, replace
from numbers import Integral, Real
from typing import Any, ClassVar, Self, cast, get_args, get_origin

from mvref.errors import InputError

PARTITIONS = ("none", "intra", "intra_inter", "full", "loose")
PRECISIONS = ("float32", "tf32", "bfloat16")


def option(
    default: Any,
    help: str = "",
    metavar: str | None = None,
    *,
    choices: tuple[str, ...] | None = None,
    least: int = 1,
    stage: str | None = "refinement",
) -> Any:
    """Declare a field of `Options`. Its annotation gives its type, and without `help` it has no flag.

    A float must be positive, and an int at least `least`. `stage` is the first stage of `reconstruct` whose
    result depends on the option, or None if no result does.
    """
    declared = {"help": help, "metavar": metavar, "choices": choices, "least": least, "stage": stage}
    return field(default=default, metadata=declared)


def types_of(declared: Field[Any]) -> tuple[type, ...]:
    """The classes that a field's annotation allows, in its order."""
    return tuple(get_origin(kind) or kind for kind in get_args(declared.type | None))  # type: ignore[operator]


@dataclass(frozen=True)
class MultiviewDefaults:
    """The multi-view settings that suit an aligner's flows. The defaults are the paper's."""

    partition: str = "full"
    intra_scale: float = 4.0
    inter_scale: float = 1.0
    prior_power: float = 1.0  # above 1, the partition `loose` frees well-aligned tracks further


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of a refinement of keypoints. Lengths are in working pixels."""

    aligner: str = option("affine", "affine, learned, patchflow, package.module:Class or a config", "NAME")
    aligner_settings: dict[str, Any] | None = option(None, "a setting of the aligner; may be repeated")
    weights: str | os.PathLike[str] | None = option(None, "in place of the aligner's shipped weights", "FILE")
    device: str = option("auto", "where networks run, such as cpu or cuda:0", "D", stage=None)
    precision: str = option("float32", "of networks; the others are faster on new GPUs", choices=PRECISIONS)
    threads: int | None = option(None, "how many to use, if not one for each core", "N", stage=None)
    max_edge: int = option(1600, "the longer edge of the working resolution", "PX", least=32)

    rounds: int | None = option(None, "how often to align and solve, if not the aligner's choice", "N")
    partition: str | None = option(None, "the edges kept, if not the aligner's choice", choices=PARTITIONS)
    intra_scale: float | None = option(None, "the scale of the loss within tracks", "PX")
    inter_scale: float | None = option(None, "the scale of the loss between tracks", "PX")
    max_shift: float = option(16.0, "the furthest a keypoint moves on each axis, in working pixels", "PX")
    constant_flow: bool = option(False, "use only the centre of each flow field")
    solver: str = option("numba", "the least-squares solver", choices=("numba", "ceres"))

    skip_unreadable: bool = option(False, "go on without the photos that cannot be read", stage=None)
    progress: bool = option(False, stage=None)
    work_dir: str | os.PathLike[str] | None = option(None, "keep finished work here", "DIR", stage=None)
    slurm: int | None = option(None, "spread the alignment or the stereo over N SLURM jobs", "N", stage=None)
    slurm_options: dict[str, Any] | None = option(None, "for sbatch, as in mem=8G; repeatable", stage=None)
    memory: float | None = option(None, "to plan for, if not half of what is available", "GB", stage=None)

    inherited: ClassVar[tuple[str, ...] | None] = None  # which of the above a subclass takes, if not all

    def __post_init__(self) -> None:
        for declared in fields(self):
            name, value = declared.name, getattr(self, declared.name)
            if is_dataclass(declared.default):
                object.__setattr__(self, name, filled(declared.default, value, name))
            elif value is not declared.default and (expected := _unmet(declared, value)):
                raise InputError(f"option {name} must be {expected}, not {value!r}")

    @classmethod
    def declared(cls) -> dict[str, Field[Any]]:
        """The options that a user may give, by name."""
        others = () if cls.inherited is None else vars(Options()).keys() - cls.inherited
        return {declared.name: declared for declared in fields(cls) if declared.name not in others}

    @classmethod
    def of(cls, **values: Any) -> Self:
        """Construct from a user's keywords. An unknown one is an `InputError` that lists the known ones."""
        known = cls.declared()
        # Hydra passes every field of `Options` to every task, so one at its default was not asked for.
        others, defaults = sorted(values.keys() - known.keys()), vars(Options())
        if unknown := [name for name in others if name not in defaults or values[name] != defaults[name]]:
            raise InputError(f"unknown option {', '.join(unknown)}; the options are {', '.join(known)}")
        return cls(**values)

    def changed(self, *stages: str) -> dict[str, str]:
        """The options of these stages that differ from their defaults, as text for a cache key.

        Defaults are left out, so that a new option changes no key.
        """
        return {
            name: str(getattr(self, name))
            for name, declared in self.declared().items()
            if declared.metadata.get("stage") in stages and getattr(self, name) != declared.default
        }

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


def _unmet(declared: Field[Any], value: Any) -> str | None:
    """What the option must be, if `value` is not that."""
    types, is_number = types_of(declared), isinstance(value, Real) and not isinstance(value, bool)
    if choices := declared.metadata["choices"]:
        return None if value in choices else f"one of {', '.join(choices)}"
    if types[0] is int:
        least = declared.metadata["least"]
        holds = is_number and isinstance(value, Integral) and least <= int(value) < 2**31
        return None if holds else f"a whole number from {least} to 2,147,483,647"
    if types[0] is float:
        return None if is_number and 0 < value < math.inf else "a positive number"
    words = {bool: "True or False", dict: "a dict", str: "a path" if os.PathLike in types else "a name"}
    return None if value is not None and isinstance(value, types) else words[types[0]]
