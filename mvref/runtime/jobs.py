"""Work on each photo that outlives a killed run, and that SLURM jobs can share."""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial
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
    cache, prefix = Cache(Path(options.work_dir).absolute()), key()
    result = partial(_result, work, cache, kind, prefix)

    def missing(images: Sequence[int]) -> list[int]:
        return [image for image in images if not cache.path(kind, f"{prefix}-{image}").is_file()]

    if options.slurm and (left := missing(images)):
        folder = Path(tempfile.mkdtemp(prefix="slurm-", dir=options.work_dir))
        run_on_slurm(partial(_job, result, options.threads), left, missing, folder, options)
    return result


def _result(work: Work, cache: Cache, kind: str, prefix: str, image: int) -> Arrays:
    return cache.arrays(kind, f"{prefix}-{image}", lambda: work(image))


def _job(result: Work, threads: int | None, images: list[int]) -> None:
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):  # as in the process that submits it
        Threads(Options(threads=threads).workers).map(lambda image: len(result(image)), images)
