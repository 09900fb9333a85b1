"""Unpadded convolution of small square maps through the discrete Fourier transform.

On a CPU this takes a third of the operations of a direct 5 x 5 convolution. The transforms are plain
matrix products, which unlike an FFT run in bfloat16. Maps are laid out (positions, batch, channels).
"""

from functools import cache

import numpy as np
from torch import Tensor

Spectrum = tuple[Tensor, Tensor]  # cosine and sine parts, each (frequencies, inputs, outputs)


@cache
def _waves(side: int, extent: int) -> np.ndarray:
    """(F, 2, extent²): cosines and sines of period `side`, one of each conjugate pair, the constant first."""
    frequencies = [(u, v) for u in range(side) for v in range(side) if (u, v) <= (-u % side, -v % side)]
    phase = 2 * np.pi / side * np.array(frequencies) @ np.indices((extent, extent)).reshape(2, -1)
    return np.stack([np.cos(phase), np.sin(phase)], axis=1).astype(np.float32)


def kernel_spectrum(weight: Tensor, side: int) -> Spectrum:
    """A convolution's weight (outputs, inputs, k, k), transformed for maps of an odd `side`."""
    outputs, inputs, extent, _ = weight.shape
    waves = weight.new_tensor(_waves(side, extent))
    taps = weight.permute(2, 3, 1, 0).reshape(extent**2, -1)
    return (waves[:, 0] @ taps).view(-1, inputs, outputs), (waves[:, 1] @ taps).view(-1, inputs, outputs)


def conv2d(maps: Tensor, kernel: Spectrum, bias: Tensor, extent: int) -> Tensor:
    """`torch.nn.functional.conv2d` of square maps (B, inputs, side, side), by a kernel `extent` wide."""
    batch, _, side, _ = maps.shape
    result = convolve(maps.flatten(2).permute(2, 0, 1), kernel, side, extent)
    result = (result + bias.to(result.dtype)).transpose(0, 1).contiguous()
    return result.view(batch, side - extent + 1, side - extent + 1, -1).permute(0, 3, 1, 2)


def convolve(maps: Tensor, kernel: Spectrum, side: int, extent: int) -> Tensor:
    """(side², B, inputs) to ((side - extent + 1)², B, outputs), as `conv2d` without a bias would."""
    _, batch, inputs = maps.shape
    forward = maps.new_tensor(_waves(side, side)).flatten(0, 1)
    spectrum = (forward @ maps.flatten(1)).view(-1, 2 * batch, inputs)

    waves = _waves(side, side - extent + 1) * (2 / side**2)
    waves[0] /= 2  # the constant has no conjugate
    quarter_turned = np.stack([-waves[:, 1], waves[:, 0]], axis=1)
    by_cosine, by_sine = (
        maps.new_tensor(inverse).flatten(0, 1).T @ (spectrum @ part).view(2 * len(waves), -1)
        for inverse, part in zip((waves, -quarter_turned), kernel, strict=True)
    )
    return (by_cosine - by_sine).view(-1, batch, kernel[0].shape[2])
