"""Measure how many samples one loader worker makes in a second. Takes the overrides of `train.py`."""

import argparse
import sys
import time
from itertools import chain, repeat

import cv2

from mvref.training.commands import compose_data, exit_code

SECONDS = 5.0


def measure(overrides: list[str]) -> None:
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
    parser = argparse.ArgumentParser("python -m mvref.training.loader_speed", description=__doc__)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    sys.exit(exit_code(measure, parser, None))
