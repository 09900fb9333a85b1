"""The two-view network of Dusmanu et al. (ECCV 2020), which finds one patch's centre in another.

describe    VGG16 up to conv2_2, on both patches     33 x 33 x 3 to 17 x 17 x 128, of unit length
correlate   every position against every other       17 x 17 x 289, of unit length
regress     four 5 x 5 convolutions, a linear layer  13², 9², 5², 1², and then the offset
"""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from mvref.errors import InputError
from mvref.models import patchflow_start, spectral
from mvref.models.base import Batch, Model

PATCH_SIZE = 33
CELLS = 17  # features along a patch's side, two pixels apart
UNIT = 16.0  # pixels in one unit of the last layer's output
IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
KERNEL = 5
SPECTRAL_LAYERS = 2  # of the head: on a CPU, those on its largest maps are faster in the frequency domain


class PatchFlow(Model):
    """Predicts where the central pixel of one patch lies in another.

    The arguments concern training alone, and their defaults are the paper's. Without `pretrained` it
    starts from scratch. `robust` replaces the squared error by its logarithm, which values sub-pixel
    gains. `matching_weight` adds a loss on the correlations themselves.
    """

    name = "patchflow"

    def __init__(self, pretrained: bool = True, robust: bool = False, matching_weight: float = 0.0) -> None:
        super().__init__()
        self.pretrained, self.robust, self.matching_weight = pretrained, robust, matching_weight
        # Numbered as torchvision numbers VGG16's layers.
        self.features = nn.Sequential(
            nn.Conv2d(3, 64, 3, padding=1),  # conv1_1
            nn.ReLU(inplace=True),
            nn.Conv2d(64, 64, 3, padding=1),  # conv1_2
            nn.ReLU(inplace=True),
            nn.MaxPool2d(3, stride=2, padding=1),  # VGG16 has 2 x 2; this keeps features centred on pixels
            nn.Conv2d(64, 128, 3, padding=1),  # conv2_1
            nn.ReLU(inplace=True),
            nn.Conv2d(128, 128, 3, padding=1),  # conv2_2
            nn.ReLU(inplace=True),
        )
        widths = [(CELLS**2, 128), (128, 128), (128, 64), (64, 64)]
        self.convolutions = nn.ModuleList(nn.Conv2d(*pair, KERNEL) for pair in widths)
        self.norms = nn.ModuleList(nn.BatchNorm2d(outputs) for _, outputs in widths)
        self.linear = nn.Linear(64, 2)

    def forward(self, source: Tensor, target: Tensor) -> Tensor:
        """(B, 3, 33, 33) RGB from 0 to 1, twice, to (B, 2) offsets (x, y) in pixels."""
        return self.regress(correlate(*self.describe(torch.cat([source, target])).chunk(2)))

    def describe(self, patches: Tensor) -> Tensor:
        """(B, 3, 33, 33) to (B, 289, 128) unit features, row by row."""
        mean, std = (patches.new_tensor(values).view(3, 1, 1) for values in (IMAGENET_MEAN, IMAGENET_STD))
        maps = ((patches - mean) / std).contiguous(memory_format=torch.channels_last)
        if self.training and not self.pretrained:
            maps = self.features[1:](patchflow_start.convolve_keeping_means(self.features[0], maps))
        else:
            maps = self.features(maps)
        return _l2_normalise(maps.permute(0, 2, 3, 1).flatten(1, 2))

    def regress(self, correlation: Tensor, spectra: Sequence[Tensor] | None = None) -> Tensor:
        """(B, source cells, target cells) to (B, 2) offsets in pixels."""
        spectra = self.spectra() if spectra is None else spectra
        # The paper has a ReLU before normalising, but features are not negative, so it would do nothing.
        maps = _l2_normalise(correlation).unflatten(1, (CELLS, CELLS)).permute(0, 3, 1, 2)
        for number, (convolution, norm) in enumerate(zip(self.convolutions, self.norms, strict=True)):
            if number < len(spectra):
                maps = spectral.conv2d(maps, spectra[number], convolution.get_parameter("bias"), KERNEL)
            else:
                maps = convolution(maps)
            maps = norm(maps).relu()
        with torch.autocast(maps.device.type, enabled=False):  # 16 bits would round the answer visibly
            return UNIT * self.linear(maps.flatten(1).to(self.linear.weight.dtype))

    def spectra(self) -> list[Tensor]:
        """The head's first kernels as `regress` uses them on a CPU. Keep them while the weights are fixed."""
        # In 16 bits a direct convolution is quicker than transforming the kernels at every step.
        if self.linear.weight.device.type != "cpu" or (self.training and torch.is_autocast_enabled("cpu")):
            return []
        return [
            spectral.kernel_spectrum(layer.get_parameter("weight"), side=CELLS - number * (KERNEL - 1))
            for number, layer in enumerate(list(self.convolutions)[:SPECTRAL_LAYERS])
        ]

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        if (size := batch["source"].shape[-1]) != PATCH_SIZE:
            raise InputError(f"the patchflow model needs data.patch_size={PATCH_SIZE}, not {size}")
        correlation = correlate(*self.describe(torch.cat([batch["source"], batch["target"]])).chunk(2))
        offset = self.regress(correlation)
        squared = (offset - batch["offset"]).square().sum(1)
        loss = (torch.log1p((squared + 0.01).sqrt()) if self.robust else squared / UNIT**2).mean()
        if not self.matching_weight:
            return {"loss": loss, "offset": offset}
        matching = matching_loss(correlation, batch["offset"], batch["jacobian"])
        return {"loss": loss + self.matching_weight * matching, "offset": offset, "matching": matching}

    def initialize(self) -> list[Path]:
        if self.pretrained:
            return [patchflow_start.load_vgg16(self.features)]
        patchflow_start.randomize_backbone(self.features)
        patchflow_start.start_as_voting(self.convolutions, self.linear, CELLS, cell_size=2 / UNIT)
        return []

    def backbone_parameters(self) -> list[nn.Parameter]:
        return list(self.features.parameters())


def correlate(source: Tensor, target: Tensor) -> Tensor:
    """Features (B, 289, 128), twice, to the cosines (B, source cells, target cells)."""
    return spectral.product(source, target.transpose(1, 2))


def matching_loss(correlation: Tensor, offset: Tensor, jacobian: Tensor, sharpness: float = 12.0) -> Tensor:
    """Cross-entropy of each central source cell's correlations against where that cell truly lands."""
    steps = torch.arange(CELLS, device=offset.device) - CELLS // 2
    cells = torch.cartesian_prod(steps, steps).flip(1).float()  # (289, 2) as (x, y)
    central = cells.abs().amax(1) <= 4
    landing = (jacobian[:, None] * cells[central, None]).sum(-1) + offset[:, None] / 2
    across, down = (1 - (landing[..., None] - steps).abs()).clamp(min=0).unbind(2)
    truth = (down[..., None] * across[..., None, :]).flatten(2)
    return -(truth * (sharpness * correlation[:, central].float()).log_softmax(-1)).sum(-1).mean()


def _l2_normalise(vectors: Tensor) -> Tensor:
    """The floor on the length keeps its inverse within float16."""
    return vectors * (vectors.square().sum(-1, keepdim=True).float() + 1e-9).rsqrt().to(vectors.dtype)
