"""From crops to hard pairs of grey patches, a whole batch at a time and on its device.

`samples` does the like for one colour pair on the CPU, and is too slow for batches of thousands.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from mvref.models.base import Batch
from mvref.training.augmentation import Augmentation


def augment(crops: Batch, size: int, settings: Augmentation, occluded: float) -> Batch:
    """A `Batch`, from `images` (B, 2, S, S, 3) uint8, `points` (B, 2, 2) in them, `jacobian` and `synthetic`.

    A share `occluded` of the pairs shows a second surface, which moves otherwise.
    """
    with torch.device(crops["images"].device), torch.autocast(crops["images"].device.type, enabled=False):
        count = len(crops["images"])
        night = _chance(settings.night, count, 1) & (torch.randint(2, (count, 1)) == torch.arange(2))
        changed = (night | _chance(settings.relight / 4, count, 2)).flatten()
        grey = _to_grey(crops["images"].flatten(0, 1), changed).unflatten(0, (count, 2))
        patches, offset, jacobian = _views(grey, crops, size, settings, occluded)
        patches = _photograph(_relight(patches.flatten(0, 1), night.flatten(), settings), settings)
        source, target = patches.view(count, 2, 1, size, size).expand(-1, -1, 3, -1, -1).unbind(1)
    labels = {"offset": offset, "jacobian": jacobian, "synthetic": crops["synthetic"]}
    return {"source": source, "target": target} | labels


def _views(
    grey: Tensor, crops: Batch, size: int, settings: Augmentation, occluded: float
) -> tuple[Tensor, Tensor, Tensor]:
    """(B, 2, size, size) patches, with their offset and Jacobian."""
    count = len(grey)
    # Each side's pixels are traced back to the first crop, about its point.
    strength = torch.where(crops["synthetic"], 1.0, settings.real_warp)[:, None, None, None]
    stretch = math.log(settings.tilt) / 2 * strength * _uniform(-1, 1, count, 2, 1, 1)
    stretch = stretch * torch.rand(count, 2, 1, 1)
    zoom = settings.scale ** (strength * _uniform(-0.5, 0.5, count, 2, 1, 1))
    zoom = zoom * 0.5 ** (_chance(settings.enlarged, count, 1, 1, 1) * torch.rand(count, 1, 1, 1))
    axis = _rotations(count, 2)
    axes = zoom * axis @ (torch.cat([stretch, -stretch], 2).exp() * _rotations(count, 2))
    offset = settings.offset * _uniform(-1, 1, count, 2)
    steps = torch.arange(size) - size // 2.0
    pixels = torch.cartesian_prod(steps, steps).flip(1) - F.pad(offset[:, None, None], (0, 0, 0, 0, 1, 0))
    places = pixels @ axes.mT  # (B, 2, size^2, 2)
    second = torch.arange(2.0)[:, None, None]

    # A crease, as at the edge of a box: beyond a line, the second view is stretched otherwise.
    beyond = (places @ _rotations(count, 1)[..., :1] - _uniform(0, 10, count, 1, 1, 1)).relu()
    crease = 0.3 * second * _chance(occluded, count, 1, 1, 1) * torch.randn(count, 1, 1, 2)
    creased = places + beyond * crease
    frames = torch.stack([torch.eye(2).expand(count, 2, 2), crops["jacobian"]], 1)
    patches = _sample(grey, creased @ frames.mT + crops["points"][:, :, None])

    # The other surface lies within a wedge or around it, in front of the point's surface or behind it.
    rows = torch.randperm(count)[: round(occluded * count)]
    few, places = len(rows), places[rows]
    parallax = torch.randn(few, 1, 1, 2) * _uniform(0, 3, few, 1, 1, 1).exp()
    moved = places + second * (places @ (0.15 * torch.randn(few, 1, 2, 2)) + parallax)
    other = _sample(grey.roll(1, 0)[rows, :1].expand(-1, 2, -1, -1), moved + grey.shape[-1] / 2)
    in_front = _chance(0.35, few, 1, 1, 1)
    normals = F.normalize(_rotations(few, 1)[..., :1] + 0.8 * torch.randn(few, 1, 2, 2), dim=2)
    depth = torch.where(in_front, moved, places) @ normals - 1 - 9 * torch.rand(few, 1, 1, 2) ** 2
    cover = (torch.where(in_front[..., 0], depth.amin(3), depth.amax(3)) + 0.5).clamp(0, 1)
    truth = (size // 2 + offset[rows].round().clamp(-(size // 2), size // 2).long()) * torch.tensor([1, size])
    visible = cover[:, 1:].gather(2, truth.sum(1)[:, None, None]) < 0.5
    patches[rows] = torch.lerp(patches[rows], other, cover * visible)
    return patches.unflatten(2, (size, size)), offset, torch.linalg.inv_ex(axes[:, 1])[0] @ axes[:, 0]


def _sample(grey: Tensor, points: Tensor) -> Tensor:
    """(B, 2, n) values of (B, 2, S, S) crops at (B, 2, n, 2) pixels, mirrored at the borders."""
    grid = (points * (2 / (grey.shape[-1] - 1)) - 1).flatten(0, 1)[:, None]
    values = F.grid_sample(grey.flatten(0, 1)[:, None], grid, padding_mode="reflection", align_corners=True)
    return values.view(points.shape[:3])


def _to_grey(images: Tensor, changed: Tensor) -> Tensor:
    """(N, S, S). Where `changed`, each colour gets a new brightness, as by snow, leaves or lit windows."""
    count, side = images.shape[:2]
    luma = F.normalize(torch.tensor([0.3, 0.59, 0.11]) * (0.5 * torch.randn(count, 3)).exp(), p=1)
    mixes = torch.stack([luma, 3 * torch.randn(count, 3) + 5 * torch.randn(count, 1) / 3], 1) / 255
    grey, phase = (mixes @ images.flatten(1, 2).float().mT).unbind(1)
    share = changed[:, None] * _uniform(0, 0.8, count, 1)
    return torch.lerp(grey, (phase + _uniform(0, 7, count, 1)).sin() / 2 + 0.5, share).view(-1, side, side)


def _relight(patches: Tensor, night: Tensor, settings: Augmentation) -> Tensor:
    """(N, S, S) under another sun, or by lamplight."""
    count, size, night = len(patches), patches.shape[-1], night[:, None, None]
    strength = settings.relight * torch.rand(count, 1, 1)
    # Relief is lit from another side. Its heights are taken to be the brightness.
    down, across = patches[:, 2:] - patches[:, :-2], patches[..., 2:] - patches[..., :-2]
    slopes = F.pad(down, (0, 0, 1, 1)), F.pad(across, (1, 1))
    relief = sum(slope * (0.5 * strength**3 * torch.randn(count, 1, 1)) for slope in slopes)
    broad, fine = _field(count, size, 4), _field(count, size, 12)
    shade = broad + fine * torch.rand(count, 1, 1) - _uniform(-0.3, 1.2, count, 1, 1)
    shade = shade * _uniform(2, 12, count, 1, 1)
    shade = shade.clamp(0, 1) * (_chance(settings.shadows, count, 1, 1) * _uniform(0.3, 0.8, count, 1, 1))
    exposure = strength * (0.4 * torch.randn(count, 1, 1) - 0.2) - night * _uniform(0.3, 2.2, count, 1, 1)
    gamma = (0.4 * strength * torch.randn(count, 1, 1)).exp()
    light = exposure + broad.mT * (0.2 * strength + 0.6 * night)
    lamps = (fine.mT - _uniform(1, 3, count, 1, 1)).relu().square() * (night * torch.rand(count, 1, 1))
    return ((patches + relief).clamp(min=1e-3).log() * gamma + light).exp() * (1 - shade) + lamps


def _photograph(patches: Tensor, settings: Augmentation) -> Tensor:
    """Blur along each axis, and noise that is as soft as a pyramid's."""
    count, size = len(patches), patches.shape[-1]
    sigmas = 0.1 + settings.blur * torch.rand(count, 1, 1) ** 3 * _uniform(0.4, 1, 2, count, 1, 1)
    distances = (torch.arange(size)[:, None] - torch.arange(size)).square()
    down, across = (-distances / (2 * sigmas**2)).clamp(min=-30).softmax(-1)
    soft = (-distances / 1.0).clamp(min=-30).softmax(-1)
    noise = soft @ _uniform(-3.5, 3.5, count, size, size) @ soft.T
    level = settings.noise * (0.08 + 0.92 * torch.rand(count, 1, 1) ** 3)
    return (down @ patches @ across.mT + level * noise).clamp(0, 1)


def _field(count: int, size: int, knots: int) -> Tensor:
    """(count, size, size) smooth noise of unit variance."""
    distances = torch.linspace(0, knots - 1, size)[:, None] - torch.arange(knots)
    basis = F.normalize(torch.exp(-distances.square().clamp(max=20)), dim=1)
    return basis @ torch.randn(count, knots, knots) @ basis.T


def _rotations(*shape: int) -> Tensor:
    angle = _uniform(0, 2 * math.pi, *shape)
    return torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], -1).unflatten(-1, (2, 2))


def _uniform(low: float, high: float, *shape: int) -> Tensor:
    return torch.empty(shape).uniform_(low, high)


def _chance(share: float, *shape: int) -> Tensor:
    return torch.rand(shape) < share
