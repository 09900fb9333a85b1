"""The settings of one octave of affine alignment, shared by the compiled and the differentiable version."""

from typing import NamedTuple

LEAST_CORRELATION = 0.3  # of an alignment that is used
NOISE_FLOOR = 0.002  # added to the residuals' share of a patch's variance
POSITION_PRIOR = 1e-4  # keeps a step finite along a straight edge
GAIN_FLOOR = 0.7  # steps grow as the correlation falls, down to this correlation


class Window(NamedTuple):
    """A patch's window, and when its alignment stops. Lengths are in pixels of the level being aligned."""

    side: int  # of the square window; a multiple of 8 fills whole vector registers
    sigma: float  # of its Gaussian weights
    stiffness: float  # how firmly the shape is held to the one it started from
    iterations: int
    tolerance: float  # a smaller step is the last
    reweight_below: float = 0.0  # a lower correlation earns a second pass, on the pixels that fit best
