"""Measure how many samples one loader worker makes in a second. Takes the overrides of `train.py`."""

import sys
import time
from collections.abc import Sequence
from itertools import chain, repeat

import cv2

from mvref.training.commands import compose_data, exit_code

SECONDS = 5.0


def measure(overrides: Sequence[str]) -> None:
    cv2.setNumThreads(0)
    data = compose_data([*overrides, "data.num_workers=0"])
    start = time.process_time()
    data.prepare_data()
    data.setup()
    print(f"Preparing: {time.process_time() - start:.1f} CPU seconds")
    loader, pairs = data.train_dataloader(), 0
    cpu, clock = time.process_time(), time.perf_counter()
    for batch in chain.from_iterable(repeat(loader)):
        pairs += len(next(iter(batch.values())))
        if time.process_time() - cpu > SECONDS:
            break
    cpu, clock = time.process_time() - cpu, time.perf_counter() - clock
    print(f"One worker: {pairs / cpu:.0f} samples a CPU second, {pairs / clock:.0f} a second by the clock")


if __name__ == "__main__":
    sys.exit(exit_code(lambda: measure(sys.argv[1:])))
