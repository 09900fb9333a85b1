"""The network of the learned aligner, for training. `mvref.patches.network` describes it, and runs it."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mvref.errors import InputError
from mvref.models.base import Batch, Model
from mvref.models.learned import LUMA, normalise
from mvref.patches.contrast import CONTRAST
from mvref.patches.correlation import REACH, SHIFTS
from mvref.patches.network import CELL, CELLS, OUTPUTS, SOURCE_SIDE, TARGET_SIDE

_WRONG_SHARE = 16  # one pair in this many is given another's target


class MatchNetwork(Model):
    """Odds and corrections for each shift between two patches. `conf/model/matching.yaml` has the sizes."""

    name = "matching"

    def __init__(self, channels: int = 8, width: int = 12, head: int = 24, shape_error: float = 0.3) -> None:
        super().__init__()
        if any(count < 4 or count % 4 for count in (channels, width, head)):
            raise InputError("model.channels, model.width and model.head must be multiples of 4")
        self.shape_error = shape_error
        features = [nn.Conv2d(*pair, 3) for pair in pairwise((1, width, width, channels))]
        first, second, last = nn.Conv2d(CELLS**2, head, 3), nn.Conv2d(head, 24, 3), nn.Conv2d(24, OUTPUTS, 1)
        self.features, self.head = nn.ModuleList(features), nn.ModuleList([first, second, last])
        with torch.no_grad():
            for layer in features:
                nn.init.kaiming_normal_(layer.weight).sub_(layer.weight.mean())
                nn.init.zeros_(layer.get_parameter("bias"))
            # One channel starts as the correlation under a Gaussian window, so that training starts at once.
            steps = torch.arange(CELLS) - CELLS // 2
            first.weight[0, :, 1, 1] = torch.exp(-(steps[:, None] ** 2 + steps**2) / 4).flatten() / 4
            second.weight[0, 0, 1, 1] = last.weight[0, 0] = 1

    def forward(self, source: Tensor, target: Tensor) -> Tensor:
        """(B, OUTPUTS, SHIFTS, SHIFTS), from normalised patches of SOURCE_SIDE and TARGET_SIDE pixels."""
        maps = F.pad(cell_correlations(self.describe(source), self.describe(target)), (2, 2, 2, 2))
        maps = maps.contiguous(memory_format=torch.channels_last)
        return self.head[2](self.head[1](self.head[0](maps).relu_()).relu_()).float()

    def describe(self, patches: Tensor) -> Tensor:
        maps = self.features[0](patches).contiguous(memory_format=torch.channels_last).relu_()
        return F.hardtanh(self.features[2](self.features[1](maps).relu_()))

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        if (size := batch["source"].shape[-1]) % 2 == 0 or size < TARGET_SIDE:
            raise InputError(f"this model needs an odd data.patch_size from {TARGET_SIDE}, not {size}")
        with torch.autocast(batch["source"].device.type, enabled=False):
            source, target, bend = self._cut(batch)
        wrong = torch.arange(len(source), device=source.device) < len(source) // _WRONG_SHARE
        outputs = self(source, torch.where(wrong[:, None, None, None], target.roll(1, 0), target)).flatten(2)

        steps = torch.arange(-REACH, REACH + 1, device=source.device)
        to_truth = batch["offset"][:, :, None] - torch.cartesian_prod(steps, steps).T.flip(0)
        labels = (1 - to_truth.abs()).clamp(min=0).prod(1) * ~wrong[:, None]  # the four nearest shifts
        scores = F.pad(outputs[:, 0], (0, 1)).log_softmax(1)  # the last is that of no match within reach
        start = -(labels * scores[:, :-1]).sum(1) - (1 - labels.sum(1)) * scores[:, -1]
        error = (outputs[:, 1:3] - to_truth).square().sum(1).add(1e-3).sqrt()
        log_scale = outputs[:, 3].clamp(-4, 4) - 1
        position = (labels * (error * (-log_scale).exp() + log_scale)).sum(1).mean()
        shape = (labels * (outputs[:, 4:] / 4 - bend.flatten(1)[..., None]).abs().sum(1)).sum(1).mean()

        peak = outputs[:, :1].argmax(2, keepdim=True).expand(-1, 2, 1)
        offset = batch["offset"] + (outputs[:, 1:3] - to_truth).gather(2, peak)[..., 0]
        losses = {"start": start.mean(), "position": position, "shape": shape}
        return {"loss": start.mean() + position + 4 * shape, "offset": offset} | losses

    def _cut(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The two patches as the aligner cuts them, through a disturbed shape, and the correction."""
        patches = torch.cat([batch["source"], batch["target"]]).float()
        grey = 255 * torch.einsum("bcij,c->bij", patches, patches.new_tensor(LUMA))
        source, target = normalise(grey, [CONTRAST]).chunk(2)
        count, size = len(source), source.shape[-1]
        spread = self.shape_error * (0.08 + torch.rand(count, 1, 1, device=grey.device) ** 2)
        bend = (spread * torch.randn(count, 2, 2, device=grey.device)).clamp(-0.45, 0.45)
        axes = torch.linalg.inv_ex(batch["jacobian"].float())[0] @ (torch.eye(2, device=grey.device) + bend)
        steps = (torch.arange(SOURCE_SIDE, device=grey.device) - SOURCE_SIDE // 2) / (size // 2)
        grid = torch.cartesian_prod(steps, steps).flip(1) @ axes.mT
        source = F.grid_sample(source, grid.unflatten(1, (SOURCE_SIDE, -1)), align_corners=True)
        return source, F.pad(target, [(TARGET_SIDE - size) // 2] * 4), bend


def cell_correlations(source: Tensor, target: Tensor) -> Tensor:
    """(B, CELLS^2, SHIFTS, SHIFTS): each cell of the source's features, against the target's around it."""
    count, side = len(source), target.shape[-1]
    # Each strip of CELL rows meets the target's strips column by column, in one product of matrices.
    cells = source.unflatten(2, (CELLS, CELL)).permute(0, 2, 4, 3, 1).flatten(3)  # (B, CELLS, x, CELL * C)
    x, shift = torch.arange(CELLS * CELL, device=source.device), torch.arange(SHIFTS, device=source.device)
    rows = x.view(CELLS, 1, CELL) + shift[:, None]
    strips = target.permute(0, 2, 1, 3).index_select(1, rows.flatten()).view(count, CELLS, SHIFTS, -1, side)
    products = cells[:, :, None] @ strips  # (B, CELLS, SHIFTS, x, side)
    places = F.one_hot(x[:, None] + shift, side)[:, None] * F.one_hot(x // CELL, CELLS)[:, :, None, None]
    sums = products.flatten(3) @ places.permute(0, 3, 1, 2).reshape(-1, CELLS * SHIFTS).to(products.dtype)
    return sums.unflatten(3, (CELLS, SHIFTS)).transpose(2, 3).flatten(1, 2) / CELL**2
