"""The interface that every evaluation implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from mvref.evaluation.outcome import Plot
from mvref.options import Options

if TYPE_CHECKING:
    from mvref.evaluation.context import Context


@dataclass(kw_only=True)
class Task(ABC):
    """A subclass is a dataclass too. Its fields are its settings, and the keys of its YAML."""

    name: str = ""  # of its runs' folder; the class's if empty
    dataset: str = "images"  # `data_root` is by default the folder of this name in `data_dir`

    titles: ClassVar[Mapping[str, str]] = {}  # of its tables
    digits: ClassVar[Mapping[str, int]] = {}  # of the columns that should not have two
    plots: ClassVar[Mapping[str, Plot]] = {}  # further kinds for `Outcome.plot`
    layout: ClassVar[str] = ""  # shown when the data are missing, if mvref does not know the dataset
    ignores: ClassVar[tuple[str, ...]] = ()  # keys or groups that it does not read: "refine.rounds", "pairs"
    smoke: ClassVar[tuple[str, ...]] = ()  # overrides that make a run tiny, for tests
    options_type: ClassVar[type[Options]] = Options  # of `refine.*`

    @abstractmethod
    def run(self, context: "Context") -> None:
        """Score raw and refined by the same code, and give both to `context.compare`."""

    def unread(self, root: Path | None) -> tuple[str, ...]:
        """`ignores`, for a task where that depends on the data in `root`."""
        return self.ignores
