"""Work on each photo that outlives a killed run, and that SLURM jobs can share."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mvref.errors import InputError
from mvref.io.outputs.cache import Arrays, Cache
from mvref.options import Options
from mvref.runtime.slurm import run_on_slurm
from mvref.threads import Threads

Work = Callable[[int], Arrays]  # for the photo of this number


def stored(work: Work, images: Sequence[int], kind: str, key: Callable[[], str], options: Options) -> Work:
    """`work`, with its results kept in the option `work_dir` under a `key` of all that they depend on.

    With the option `slurm`, jobs have done it for all of `images` when this returns. They get it pickled.
    """
    if options.work_dir is None:
        if options.slurm:
            raise InputError("option slurm needs work_dir, a folder that every node can reach")
        return work
    task = _Task(work, Cache(Path(options.work_dir).absolute()), kind, key(), options.threads)
    if options.slurm and (missing := task.missing(images)):
        folder = Path(tempfile.mkdtemp(prefix="slurm-", dir=options.work_dir))
        run_on_slurm(task, missing, task.missing, folder, options)
    return task.result


@dataclass(frozen=True)
class _Task:
    work: Work
    cache: Cache
    kind: str
    key: str
    threads: int | None

    def result(self, image: int) -> Arrays:
        return self.cache.arrays(self.kind, f"{self.key}-{image}", lambda: self.work(image))

    def missing(self, images: Sequence[int]) -> list[int]:
        return [image for image in images if not self.cache.path(self.kind, f"{self.key}-{image}").is_file()]

    def __call__(self, images: list[int]) -> None:
        """In a job, under the same conditions as here."""
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            Threads(Options(threads=self.threads).workers).map(lambda image: len(self.result(image)), images)
