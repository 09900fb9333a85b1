"""The learned aligner's network, compiled so that it needs no torch. `mvref.models.matching` trains it.

Three convolutions turn each patch into features. The source's are divided into cells, and each cell is
correlated with the target at every shift. Cells on another surface or in a shadow disagree with the rest, and
a wrong shape moves the outer cells' peaks, so three more convolutions, across the shifts, can tell for each:

    0       the logarithm of the odds that the point lies there, against its being out of reach
    1, 2    where exactly, from that shift
    3       1 + the logarithm of the error to expect of that
    4 to 7  4 times the correction to the shape, less the identity
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mvref.compiled import inner_kernel, step
from mvref.patches.correlation import LANES, REACH, SHIFTS, PatchPairs, correlate
from mvref.simd import load, store, zeros

f32 = np.float32

CELL = CELLS = 5  # pixels on a cell's side, and cells on the window's
SOURCE_SIDE = CELL * CELLS + 6
TARGET_SIDE = SOURCE_SIDE + 2 * REACH
OUTPUTS = 8
_PADDED = SHIFTS + 4  # the side of the correlations, with zeros around them
_KERNEL_SIZES = {"features.0": 3, "features.1": 3, "features.2": 3, "head.0": 3, "head.1": 3, "head.2": 1}
_RUN = 32  # pixels that a convolution computes at once


class Layer(NamedTuple):
    weights: np.ndarray  # (outputs / 4, inputs, k, k, 4) float32
    bias: np.ndarray  # (outputs,)


Layers = tuple[Layer, ...]


def pack_layers(tensors: Mapping[str, np.ndarray]) -> Layers:
    """The model's layers for the kernel. That checks no index, so a wrong shape is a `ValueError` here."""
    layers, inputs = [], 1
    for name, size in _KERNEL_SIZES.items():
        weights = np.array(tensors.get(f"{name}.weight", ()), f32, ndmin=1)
        bias = np.array(tensors.get(f"{name}.bias", ()), f32, ndmin=1)
        inputs, outputs = CELLS**2 if name == "head.0" else inputs, OUTPUTS if size == 1 else bias.size
        if weights.shape != (outputs, inputs, size, size) or bias.shape != (outputs,) or outputs % 4:
            raise ValueError(f"{name} has the shape {weights.shape}")
        layers.append(Layer(np.moveaxis(weights.reshape(-1, 4, inputs, size, size), 1, -1).copy(), bias))
        inputs = outputs
    return tuple(layers)


def run_network(layers: Layers, pairs: PatchPairs) -> np.ndarray:
    """(M, OUTPUTS, SHIFTS^2) float32."""
    outputs = np.empty((len(pairs.sources), OUTPUTS, SHIFTS, SHIFTS), f32)
    maps = np.zeros((4, max(len(layer.bias) for layer in layers) * TARGET_SIDE**2 + 4 * _RUN), f32)
    _run(layers, pairs.sources, pairs.targets, maps, outputs)
    return outputs.reshape(-1, OUTPUTS, SHIFTS**2)


@inner_kernel
def _run(
    layers: Layers, sources: np.ndarray, targets: np.ndarray, maps: np.ndarray, outputs: np.ndarray
) -> None:
    first, second, source, target = maps[0], maps[1], maps[2], maps[3]
    for m in range(len(sources)):
        for patch, side, features in ((sources[m], SOURCE_SIDE, source), (targets[m], TARGET_SIDE, target)):
            for n in range(len(patch)):
                second[n] = patch[n]
            _convolve(layers[0], second, side, 2, 0.0, np.inf, first)
            _convolve(layers[1], first, side, 4, 0.0, np.inf, second)
            _convolve(layers[2], second, side, 6, -1.0, 1.0, features)
        _correlate_cells(source, target, len(layers[2].bias), first)
        _convolve(layers[3], first, _PADDED, 2, 0.0, np.inf, second)
        _convolve(layers[4], second, _PADDED, 4, 0.0, np.inf, first)
        _convolve(layers[5], first, _PADDED, 4, -np.inf, np.inf, second)
        for k in range(OUTPUTS):
            for y in range(SHIFTS):
                for x in range(SHIFTS):
                    outputs[m, k, y, x] = second[(k * _PADDED + y) * _PADDED + x]


@step
def _correlate_cells(source: np.ndarray, target: np.ndarray, channels: int, out: np.ndarray) -> None:
    for n in range(CELLS**2 * _PADDED**2):
        out[n] = 0
    for cell in range(CELLS**2):
        top, left = CELL * (cell // CELLS), CELL * (cell % CELLS)
        window, area = source[top * SOURCE_SIDE + left :], target[top * TARGET_SIDE + left :]
        sums = out[(cell * _PADDED + 2) * _PADDED + 2 :]
        correlate(window, SOURCE_SIDE, area, TARGET_SIDE, channels, CELL, sums, _PADDED)
        for y in range(SHIFTS):
            sums[y * _PADDED + LANES - 1] = 0
    for n in range(CELLS**2 * _PADDED**2):
        out[n] *= f32(1 / CELL**2)


@inner_kernel
def _convolve(
    layer: Layer, maps: np.ndarray, side: int, lost: int, low: float, high: float, out: np.ndarray
) -> None:
    """An unpadded convolution of flat, square maps, clipped. The last `lost` rows and columns are void."""
    groups, inputs, size = layer.weights.shape[:3]
    area, count = side * side, (side - lost) * side - lost
    for group in range(groups):
        weights, bias = layer.weights[group], layer.bias[4 * group :]
        for run in range(0, count, _RUN):
            start = min(run, count - _RUN)
            a = b = c = d = zeros(f32, _RUN)
            for channel in range(inputs):
                for y in range(size):
                    for x in range(size):
                        values = load(maps, start + channel * area + y * side + x, a)
                        w = weights[channel, y, x]
                        a, b = a + w[0] * values, b + w[1] * values
                        c, d = c + w[2] * values, d + w[3] * values
            for k, sums in enumerate((a, b, c, d)):
                store(out, (4 * group + k) * area + start, sums)
        for k in range(4):
            plane, offset = out[(4 * group + k) * area :], bias[k]
            for n in range(count):
                plane[n] = min(max(plane[n] + offset, f32(low)), f32(high))
