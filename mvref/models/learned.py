"""A very small network whose feature maps are trained to be aligned, and predicts their uncertainty."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mvref.errors import InputError
from mvref.models import unrolled
from mvref.models.base import Batch, Model
from mvref.patches.contrast import Contrast
from mvref.patches.window import Window

# The second keeps faint texture faint, which lets the network tell it from noise.
CONTRASTS = (Contrast(sigma=2.0, floor=1.0), Contrast(sigma=3.0, floor=8.0))
UNROLLED = Window(side=31, sigma=8.0, stiffness=10.0, iterations=4, tolerance=0.0)
LUMA = (0.299, 0.587, 0.114)
_SHAPE_ERROR = 0.08  # of the starting warp, as when it is guessed from neighbouring matches
_WRONG_MATCH_ERROR = 8.0  # px; any figure well beyond a usable alignment would do


class EquivariantConv(nn.Module):
    """An unpadded 3 x 3 convolution whose outputs come in fours: each filter, and its three rotations.

    Rotating the input rotates the output and cycles each four. With `lifting` the inputs are plain images;
    otherwise they are such fours themselves. `inputs` and `outputs` count fours.
    """

    def __init__(self, inputs: int, outputs: int, lifting: bool = False) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(outputs, inputs, 1 if lifting else 4, 3, 3))
        self.bias = nn.Parameter(torch.zeros(outputs))
        nn.init.normal_(self.weight, std=(2 / self.weight[0].numel()) ** 0.5)

    def forward(self, maps: Tensor) -> Tensor:
        rotated = [self.weight.roll(k, 2).rot90(k, (3, 4)) for k in range(4)]
        weight = torch.stack(rotated, 1).flatten(0, 1).flatten(1, 2)
        weight = weight.contiguous(memory_format=torch.channels_last)
        return F.conv2d(maps, weight, self.bias.repeat_interleave(4))


class EquivariantPool(nn.Module):
    """A 1 x 1 convolution from fours to plain images, treating the members of a four alike."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, inputs) * 0.1 / inputs**0.5)

    def forward(self, maps: Tensor) -> Tensor:
        return F.conv2d(maps, self.weight.repeat_interleave(4, 1)[:, :, None, None])


class LearnedFeatures(Model):
    """`channels` maps from `depth` 3 x 3 layers of `width` filters, each in four orientations."""

    name = "learned"

    def __init__(self, channels: int = 2, width: int = 4, depth: int = 3) -> None:
        super().__init__()
        self.channels, self.depth = channels, depth
        first = EquivariantConv(len(CONTRASTS), width, lifting=True)
        self.layers = nn.ModuleList([first, *(EquivariantConv(width, width) for _ in range(depth - 1))])
        self.pool = EquivariantPool(width, channels)
        self.shortcut = nn.Parameter(torch.eye(channels, len(CONTRASTS)))
        hidden = nn.Linear(5, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh()
        self.judge = nn.Sequential(*hidden, nn.Linear(16, 1))

    def forward(self, normalised: Tensor) -> Tensor:
        """(B, 2, H, W) images under `CONTRASTS` to feature maps, smaller by `depth` on every side."""
        maps = normalised.contiguous(memory_format=torch.channels_last)
        for layer in self.layers:
            maps = layer(maps).relu_()
        inner = normalised[..., self.depth : -self.depth, self.depth : -self.depth]
        return self.pool(maps).float() + F.conv2d(inner, self.shortcut[:, :, None, None]).float()

    def error_scale(self, correlation: Tensor, covariance: Tensor, disagreement: Tensor) -> Tensor:
        """The median error in pixels to expect of alignments, from how they ended.

        `disagreement` is how far the reverse alignment ended from where this one began.
        """
        xx, xy, yy = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
        middle, spread = (xx + yy) / 2, torch.hypot((xx - yy) / 2, xy)
        sizes = torch.stack([1.002 - correlation, middle + spread, middle - spread, disagreement + 0.01], 1)
        evidence = torch.cat([sizes.clamp(1e-4, 1e3).log() / 2 + 0.5, 2 * correlation[:, None] - 1], 1)
        return (2 * self.judge(evidence)[:, 0] - 1).exp()

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        if (size := batch["source"].shape[-1]) % 2 == 0 or size < 2 * self.depth + 15:
            raise InputError(
                f"the learned model needs an odd data.patch_size from {2 * self.depth + 15}, not {size}"
            )
        patches = torch.cat([batch["source"], batch["target"]])
        with torch.autocast(patches.device.type, enabled=False):
            normalised = normalise(255 * (patches * patches.new_tensor(LUMA).view(3, 1, 1)).sum(1))
        maps = self(normalised)
        source, target = maps.chunk(2)
        with torch.autocast(patches.device.type, enabled=False):
            start = _rough_warp(batch)
            result = unrolled.align(source, target, start, UNROLLED)
            errors = torch.stack([_length(warp[..., 2] - batch["offset"]) for warp in result.warps])
            alignment = (errors[-1] + 0.1).log().mean() + 0.3 * (errors[:-1] + 0.3).log().mean()
            calibration, covered = self._calibration(source, target, start, result, errors[-1])
            # Unequal means would pass for correlation, and large values would not fit the stored maps.
            level = maps.mean((2, 3)).square().mean() + (maps.square().mean() + 1e-6).log().square()
        return {
            "loss": alignment + calibration + level,
            "offset": result.warps[-1][..., 2],
            "alignment": alignment,
            "calibration": calibration,
            "within_forecast": covered,
        }

    def _calibration(
        self, source: Tensor, target: Tensor, start: Tensor, result: unrolled.Alignment, errors: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The uncertainty's loss, on these pairs and a few wrong ones; and the share of errors within it."""
        with torch.no_grad():
            few = len(source) // 8
            others = target.roll(1, 0)[:few]
            wrong = unrolled.align(source[:few], others, start[:few], UNROLLED) if few else None
            parts = [(result, source, target)] + ([(wrong, source[:few], others)] if wrong else [])
            evidence = [(r.correlation, r.covariance, _disagreement(a, b, r.warps[-1])) for r, a, b in parts]
            errors = F.pad(errors, (0, few), value=_WRONG_MATCH_ERROR)
        scale = self.error_scale(*(torch.cat(column).detach() for column in zip(*evidence, strict=True)))
        # The absolute error of the logarithm is least at the median.
        return (scale / errors).log().abs().mean(), (errors < scale).float().mean()


def normalise(grey: Tensor, contrasts: Sequence[Contrast] = CONTRASTS) -> Tensor:
    """(B, H, W) grey levels to the network's input, as `mvref.patches.contrast` makes it."""
    maps = []
    for contrast in contrasts:
        down, across = (_blur_matrix(grey, side, contrast) for side in grey.shape[1:])
        detail = grey - down @ grey @ across.T
        maps.append(detail * (down @ detail.square() @ across.T + contrast.floor**2).rsqrt())
    return torch.stack(maps, 1)


def _blur_matrix(like: Tensor, side: int, contrast: Contrast) -> Tensor:
    taps = like.new_tensor(contrast.taps())
    steps = torch.arange(len(taps), device=like.device) - len(taps) // 2
    columns = (torch.arange(side, device=like.device)[:, None] + steps).clamp(0, side - 1)
    return like.new_zeros(side, side).scatter_add_(1, columns, taps.expand(side, -1))


def _rough_warp(batch: Batch) -> Tensor:
    """The true shape, disturbed, at the target's centre. The label seeds the disturbance, so it repeats."""
    offset = batch["offset"]
    noise = torch.sin(997 * offset[:, :, None] * offset.new_tensor([13.0, 29.0]))
    shape = batch["jacobian"] @ (torch.eye(2, device=offset.device) + _SHAPE_ERROR * noise)
    return F.pad(shape, (0, 1))


def _disagreement(source: Tensor, target: Tensor, warp: Tensor) -> Tensor:
    inverse = torch.linalg.inv_ex(warp[..., :2])[0]
    start = torch.cat([inverse, -inverse @ warp[..., 2:]], 2)
    back = unrolled.align(target, source, start, UNROLLED._replace(iterations=2))
    return _length(back.warps[-1][..., 2] - start[..., 2])


def _length(vectors: Tensor) -> Tensor:
    return (vectors.square().sum(-1) + 1e-6).sqrt()
