"""The constants that decide how patches are aligned. Lengths are in samples, of which a patch is 16 wide."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PatchSettings:
    window_sigma: float = 4.5  # of the weights over a patch
    contrast_sigma: float = 1.5  # over which contrast is normalised
    outlier_misfit: float = 1.5  # times the patch's mean: the local misfit that halves a sample's weight
    plane_steps: int = 2
    relief_steps: int = 2
    plane_freedom: float = 0.1  # how far observations may stray from predictions while a plane is fitted
    relief_freedom: float = 0.3  # and while its relief is
    least_correlation: float = 0.75
    farthest_shift: float = 2.0
    most_stretch: float = 3.0  # of an observation in one direction against the other
    shift_floor: float = 0.02  # added to every standard deviation
