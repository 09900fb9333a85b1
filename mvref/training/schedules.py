"""The learning rate as a function of the epoch, so that resuming has no state to get wrong."""

from collections.abc import Callable
from dataclasses import dataclass

Schedule = Callable[[float, int], float]  # the factor on the rates at a fractional epoch, out of so many


@dataclass(frozen=True)
class StepDecay:
    """From `start` on, the rate is multiplied by `factor` each `every` epochs."""

    start: int = 5
    every: int = 10
    factor: float = 0.1

    def __call__(self, epoch: float, epochs: int) -> float:
        return self.factor ** (max(epoch - self.start, 0) // self.every)


@dataclass(frozen=True)
class OneCycle:
    """Straight up over the first `warmup` share of the run, and straight down to `floor` at its end."""

    warmup: float = 0.02
    floor: float = 0.01

    def __call__(self, epoch: float, epochs: int) -> float:
        done = epoch / epochs
        height = done / self.warmup if done < self.warmup else (1 - done) / (1 - self.warmup)
        return self.floor + (1 - self.floor) * height
