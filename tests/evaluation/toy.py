"""A task from outside mvref, with no data and next to no work."""

import os
import signal
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mvref.errors import InputError
from mvref.evaluation.task import Task

TOY = ["task=tests.evaluation.toy:Toy", "data_root=null"]


@dataclass
class Toy(Task):
    mood: str = "fine"

    titles: ClassVar = {"toy": "A toy's errors"}
    digits: ClassVar = {"error": 1}
    ignores = ("feature",)

    def run(self, context):
        if self.mood == "bad":
            raise InputError(f"{context.output}: a bad mood")
        if self.mood == "buggy":
            raise KeyError("a bug")
        if self.mood == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        _ = context.aligner
        raw = np.array([4.0, 6.0, 8.0])
        refined = raw - [1, 2, 3] + context.seed
        context.compare("toy", "points", raw, refined, lambda errors: {"error": errors.mean()}, "points")
