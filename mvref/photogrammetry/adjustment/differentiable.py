"""One step of bundle adjustment in torch, so that a loss can be put on the poses that it gives.

The step starts from the true cameras, so it is the error that the observations would leave. There are B
scenes of P points in V views.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_LOSS_SCALE = 2.0  # of the Cauchy loss, in median residuals
_LEAST_OBSERVATIONS = 8  # of a view whose pose counts
_DAMPING = 1e-7


class Step(NamedTuple):
    residuals: Tensor  # (B, P, V, 2) whitened, under the true cameras and with the points fitted
    rotations: Tensor  # (B, V - 1) radians, with the first view held
    positions: Tensor  # (B, V - 1) as shares of the points' depth, with the scale held
    counted: Tensor  # (B, V - 1) the other views that have enough observations


def adjustment_step(
    errors: Tensor, whitening: Tensor, points: Tensor, intrinsics: Tensor, cam_from_world: Tensor
) -> Step:
    """`errors` (B, P, V, 2) lead from the projections of `points` (B, P, 3) to the observations, in pixels.

    `whitening` (B, P, V, 2, 2) is zero for no observation. The cameras are (B, V, 3, 3) and (B, V, 3, 4).
    """
    given = errors, whitening, points, intrinsics, cam_from_world
    errors, whitening, points, intrinsics, poses = map(Tensor.double, given)
    seen, rotations = whitening.flatten(3).any(-1), poses[:, None, :, :, :3]
    local = (rotations @ points[:, :, None, :, None])[..., 0] + poses[:, None, :, :, 3]
    local = torch.where(seen[..., None], local, 1)
    depth = _median(local[..., 2], seen)[:, None, None]
    local = local / depth[..., None]
    by_local = _identity(3, local)[:2] - (local / local[..., 2:])[..., :2, None] * _identity(3, local)[2]
    by_local = whitening @ intrinsics[:, None, :, :2, :2] @ by_local / local[..., 2, None, None]
    by_point, whitened = by_local @ rotations, whitening @ errors[..., None]
    by_pose = torch.cat([torch.linalg.cross(local[..., None, :], by_local), -by_point], -1)

    def without_points(columns: Tensor, weights: Tensor) -> Tensor:
        """What remains of `columns` (B, P, V, 2, K) when each point has moved to fit them."""
        weighted = (weights * by_point).flatten(2, 3)
        hessians = _damped(weighted.mT @ by_point.flatten(2, 3))
        moves = torch.linalg.solve_ex(hessians, weighted.mT @ columns.flatten(2, 3))[0]
        return columns - by_point @ moves[:, :, None]

    with torch.no_grad():
        lengths = without_points(whitened, torch.ones_like(whitened)).norm(dim=-2, keepdim=True)
        usual = _median(lengths[..., 0, 0], seen)
        robust = 1 / (1 + (lengths / (_LOSS_SCALE * usual + 1e-9).view(-1, 1, 1, 1, 1)) ** 2)

    views = seen.shape[2]
    by_poses = (by_pose[..., None, :] * _identity(views, local)[:, None, 1:, None]).flatten(-2)
    remains = without_points(torch.cat([by_poses, whitened], -1), robust)
    system = (robust * by_poses).flatten(1, 3).mT @ remains.flatten(1, 3)
    hessian, gradient = system[..., :-1], system[..., -1]

    centres = -(poses[..., :3].mT @ poses[..., 3:])[..., 0]
    counted = seen[:, :, 1:].sum(1) >= _LEAST_OBSERVATIONS
    growth = (centres[:, 1:] - centres[:, :1]) * counted[..., None]
    growth = torch.nn.functional.normalize(torch.cat([0 * growth, growth], -1).flatten(1), dim=1)
    gauge = hessian.detach().diagonal(0, 1, 2).mean(1)[:, None, None] * growth[:, :, None] * growth[:, None]
    steps = torch.linalg.solve_ex(_damped(hessian + gauge), gradient)[0]
    angles, distances = (steps.view(-1, views - 1, 2, 3).square().sum(-1) + 1e-18).sqrt().float().unbind(-1)
    return Step(remains[..., -1].float(), angles, distances, counted)


def _damped(hessians: Tensor) -> Tensor:
    level = hessians.detach().diagonal(0, -1, -2).mean(-1)[..., None, None]
    return hessians + (_DAMPING * level + 1e-9) * _identity(hessians.shape[-1], hessians)


def _median(values: Tensor, seen: Tensor) -> Tensor:
    """The median of each sample's seen values, or 1. `nanmedian` has no deterministic form on CUDA."""
    values = values.masked_fill(~seen, torch.nan).flatten(1)
    return values.nanquantile(0.5, dim=1, interpolation="lower").nan_to_num(1)


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
