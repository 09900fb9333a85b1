"""The affine alignment of `mvref.patches.gauss_newton`, differentiable, for training through it."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mvref.patches.window import GAIN_FLOOR, NOISE_FLOOR, POSITION_PRIOR, Window


class Alignment(NamedTuple):
    warps: list[Tensor]  # (B, 2, 3) after each step: from the source's centre to the target's, in pixels
    correlation: Tensor  # (B,)
    covariance: Tensor  # (B, 2, 2) of the position, up to a common factor


def align(source: Tensor, target: Tensor, warp: Tensor, window: Window) -> Alignment:
    """Align (B, C, S, S) maps of an odd size. The window is about the source's centre."""
    count, channels, size, _ = source.shape
    radius = min((window.side - 1) // 2, size // 2 - 1)
    patch = source[..., size // 2 - radius - 1 : size // 2 + radius + 2, :]
    patch = patch[..., size // 2 - radius - 1 : size // 2 + radius + 2]
    steps = torch.arange(-radius, radius + 1, dtype=source.dtype, device=source.device)
    places = F.pad(torch.cartesian_prod(steps, steps).flip(1), (0, 1), value=1.0)  # (n, 3): x, y, 1

    inside = (places @ warp.detach().mT).abs().amax(-1) <= target.shape[-1] // 2
    weights = torch.exp(-places[:, :2].square().sum(1) / (2 * window.sigma**2)) * inside + 1e-9
    weights = (weights / (channels * weights.sum(1, keepdim=True)))[:, None]  # (B, 1, n)

    def mean(values: Tensor) -> Tensor:
        return (weights * values).sum((1, 2), keepdim=True)

    template = patch[..., 1:-1, 1:-1].flatten(2)
    template = template - mean(template)
    gain = (mean(template.square()) + 1e-8).rsqrt()
    template = template * gain
    across = (patch[..., 1:-1, 2:] - patch[..., 1:-1, :-2]).flatten(2) * (gain / 2)
    down = (patch[..., 2:, 1:-1] - patch[..., :-2, 1:-1]).flatten(2) * (gain / 2)
    weighted = weights * across, weights * down

    def project(values: Tensor | float) -> Tensor:
        return torch.cat([(gradient * values).sum(1) @ places for gradient in weighted], 1)

    outer = (places[:, :, None] * places[:, None]).flatten(1)
    xx, xy, yy = (
        ((a * b).sum(1) @ outer).view(count, 3, 3)
        for a, b in ((weighted[0], across), (weighted[0], down), (weighted[1], down))
    )
    by_offset, by_gain = project(1.0), project(template)
    hessian = torch.cat([torch.cat([xx, xy], 2), torch.cat([xy, yy], 2)], 1)
    hessian = hessian - by_offset[:, :, None] * by_offset[:, None] - by_gain[:, :, None] * by_gain[:, None]

    is_shape = source.new_tensor([1, 1, 0, 1, 1, 0])
    drift, warps = torch.zeros_like(by_offset), []
    for _ in range(window.iterations):
        sample = bilinear(target, places @ warp.mT)
        sample = sample - mean(sample)
        contrast = mean(sample * template)[:, 0]
        deviation = (mean(sample.square())[:, 0] + 1e-8).sqrt()
        noise = NOISE_FLOOR + 1 - (contrast / deviation).clamp(0, 1).square()
        prior = window.stiffness * noise * is_shape
        inverse = torch.linalg.inv_ex(hessian + torch.diag_embed(prior + POSITION_PRIOR * (1 - is_shape)))[0]
        descent = (project(sample) - contrast * by_gain) / torch.maximum(contrast, GAIN_FLOOR * deviation)
        step = (inverse @ (descent - prior * drift)[..., None])[..., 0]
        drift = drift + step
        warp = compose_inverse(warp, step.view(count, 2, 3))
        warps.append(warp)
    return Alignment(warps, (contrast / deviation)[:, 0], noise[..., None] * inverse[:, 2::3, 2::3])


def bilinear(maps: Tensor, points: Tensor) -> Tensor:
    """(B, C, n) samples of (B, C, S, S) maps at (B, n, 2) points about their centre. The border repeats."""
    size = maps.shape[-1]
    if not torch.are_deterministic_algorithms_enabled():
        grid = (points / (size // 2))[:, None]
        return F.grid_sample(maps, grid, padding_mode="border", align_corners=True)[:, :, 0]
    # On CUDA, torch has a deterministic gradient for `gather`, and none for `grid_sample`.
    points = (points.nan_to_num() + size // 2).clamp(0, size - 1)
    corner = points.detach().floor().clamp(max=size - 2)
    right, down = (points - corner)[:, None].unbind(-1)
    x, y = corner.long()[:, None].unbind(-1)
    index = (y * size + x).expand(-1, maps.shape[1], -1)
    a, b, c, d = (maps.flatten(2).gather(2, index + step) for step in (0, 1, size, size + 1))
    return (1 - down) * (a + right * (b - a)) + down * (c + right * (d - c))


def compose_inverse(warp: Tensor, step: Tensor) -> Tensor:
    """(B, 2, 3) warps after undoing `step`, a small change to the identity."""
    identity = torch.eye(2, dtype=warp.dtype, device=warp.device)
    shape = warp[..., :2] @ torch.linalg.inv_ex(identity + step[..., :2].clamp(-0.4, 0.4))[0]
    return torch.cat([shape, warp[..., 2:] - shape @ step[..., 2:].clamp(-4, 4)], 2)
