"""The interface that every evaluation implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, get_origin

from pydantic import Field, TypeAdapter, ValidationError

from mvref.errors import InputError
from mvref.evaluation.outcome import Plot
from mvref.options import Options

if TYPE_CHECKING:
    from mvref.evaluation.context import Context

# The settings of the match graph and its solver, which tasks on single pairs of images never build.
_SOLVER = "rounds", "partition", "intra_scale", "inter_scale", "constant_flow", "solver", "slurm"
MULTIVIEW = tuple(f"refine.{name}" for name in _SOLVER)
MATCH_FILTER = ("feature.max_ratio", "feature.min_similarity")

Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Positives = Annotated[list[Positive], Field(min_length=1)]


@dataclass(kw_only=True)
class Task(ABC):
    """An evaluation. A subclass is a dataclass too, whose fields are the keys of its YAML."""

    name: str = ""  # of its runs' folder; the class's if empty
    dataset: str = "images"  # `data_root` is by default the folder of this name in `data_dir`

    titles: ClassVar[Mapping[str, str]] = {}  # of its tables
    digits: ClassVar[Mapping[str, int]] = {}  # of the columns that should not have two
    plots: ClassVar[Mapping[str, Plot]] = {}  # further kinds for `Outcome.plot`
    layout: ClassVar[str] = ""  # shown when the data are missing, if mvref does not know the dataset
    ignores: ClassVar[tuple[str, ...]] = ()  # keys or groups that it does not read: "refine.rounds", "pairs"
    options_type: ClassVar[type[Options]] = Options  # of `refine.*`

    def __post_init__(self) -> None:
        for setting in fields(self):
            if setting.type is bool or get_origin(setting.type) in (Annotated, Literal):
                check(f"task.{setting.name}", getattr(self, setting.name), setting.type)

    @abstractmethod
    def run(self, context: "Context") -> None:
        """Score raw and refined by the same code, and give both to `context.compare`."""

    def unread(self, root: Path | None) -> tuple[str, ...]:
        """`ignores`, for a task where that depends on the data in `root`."""
        return self.ignores


def check(key: str, value: object, annotation: Any) -> None:
    """Refuse a setting that does not fit its annotation."""
    try:
        TypeAdapter(annotation).validate_python(value, strict=True)
    except ValidationError as error:
        raise InputError(f"{key} cannot be {value!r}. {error.errors()[0]['msg']}") from error
