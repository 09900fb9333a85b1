"""Unpadded convolution of small square maps through the discrete Fourier transform.

On a CPU this takes a fifth of the operations of a direct 5 x 5 convolution. The transform is a matrix product
along each axis, which unlike an FFT runs in bfloat16. Of each conjugate pair of rows of frequencies, one is
kept. A spectrum has a cosine and a sine part for each frequency.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`. Plain inference on a CPU takes NumPy's, as torch's MKL runs at half speed on AMD's."""
    is_plain = left.dtype == right.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    if is_plain and left.device.type == "cpu" and torch.is_inference_mode_enabled():
        return torch.from_numpy(left.detach().numpy() @ right.detach().numpy())
    return left @ right


@cache
def _transform(side: int, extent: int) -> tuple[np.ndarray, np.ndarray]:
    """For `extent` samples with a period of `side`: (2 rows, extent) down, then (2 side, 2 extent) across."""
    phase = 2 * np.pi / side * np.outer(np.arange(side), np.arange(extent))
    cos, sin = np.cos(phase), np.sin(phase)
    down = np.stack([cos, sin], axis=1)[: side // 2 + 1]
    across = np.stack([np.hstack([cos, -sin]), np.hstack([sin, cos])], axis=1)  # the sum of two angles
    return down.reshape(-1, extent).astype(np.float32), across.reshape(2 * side, -1).astype(np.float32)


def _spectrum(maps: Tensor, side: int) -> Tensor:
    """(B, extent, extent, C) to (B, frequencies, 2, C)."""
    batch, extent, _, channels = maps.shape
    down, across = map(maps.new_tensor, _transform(side, extent))
    rows = product(down, maps.flatten(2)).view(batch, -1, 2 * extent, channels)
    return product(across, rows).view(batch, -1, 2, channels)


def _maps(spectrum: Tensor, side: int, extent: int) -> Tensor:
    """The inverse of `_spectrum`, for the first `extent` rows and columns."""
    batch, _, _, channels = spectrum.shape
    down, across = _transform(side, extent)
    weights = np.where(np.arange(len(down)) < 2, 1, 2) / side**2  # the first row has no conjugate
    rows = product(spectrum.new_tensor(across.T.copy()), spectrum.reshape(batch, -1, 2 * side, channels))
    maps = product(spectrum.new_tensor((down.T * weights).copy()), rows.view(batch, len(down), -1))
    return maps.view(batch, extent, extent, channels)


def kernel_spectrum(weight: Tensor, side: int) -> Tensor:
    """A weight (outputs, inputs, k, k) as (frequencies, inputs, 2 outputs), for maps of an odd `side`."""
    return _spectrum(weight.permute(1, 2, 3, 0), side).transpose(0, 1).flatten(2).contiguous()


def conv2d(maps: Tensor, kernel: Tensor, bias: Tensor, extent: int) -> Tensor:
    """`torch.nn.functional.conv2d` of square maps (B, inputs, side, side), by a kernel `extent` wide."""
    batch, _, side, _ = maps.shape
    spectrum = _spectrum(maps.permute(0, 2, 3, 1), side).transpose(0, 1).flatten(1, 2)
    parts = product(spectrum, kernel).view(len(kernel), batch, 4, -1).transpose(0, 1)
    cos_cos, cos_sin, sin_cos, sin_sin = parts.unbind(2)
    result = _maps(torch.stack([cos_cos + sin_sin, sin_cos - cos_sin], dim=2), side, side - extent + 1)
    return (result + bias.to(result.dtype)).permute(0, 3, 1, 2)
