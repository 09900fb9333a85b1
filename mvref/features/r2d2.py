"""R2D2 (Revaud et al., NeurIPS 2019), over an image pyramid."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mvref.features.network import Detections, NetworkFeature, imagenet_normalized

# Width, kernel and dilation of each convolution.
LAYERS = [(32, 3, 1), (32, 3, 1), (64, 3, 1), (64, 3, 2), (128, 3, 2), (128, 3, 4)]
LAYERS += [(128, 2, 4), (128, 2, 8), (128, 2, 16)]


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        inputs = 3
        for width, kernel, dilation in LAYERS:
            padding = (kernel - 1) * dilation // 2
            layers.append(nn.Conv2d(inputs, width, kernel, padding=padding, dilation=dilation))
            layers.append(nn.BatchNorm2d(width, affine=False))
            layers += [nn.ReLU(inplace=True)] if kernel == 3 else []
            inputs = width
        self.ops = nn.Sequential(*layers[:-1])
        self.clf = nn.Conv2d(inputs, 2, 1)
        self.sal = nn.Conv2d(inputs, 1, 1)

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Descriptors (128, H, W), reliability (H, W) and repeatability (H, W)."""
        dense = self.ops(image)
        energy = dense.square()
        saliency = F.softplus(self.sal(energy))[0, 0]
        return dense[0], self.clf(energy).softmax(dim=1)[0, 1], saliency / (1 + saliency)


@dataclass(kw_only=True)
class R2D2(NetworkFeature):
    min_reliability: float
    min_repeatability: float
    min_edge: int  # the pyramid ends before its longer edge falls below this
    levels_per_octave: int

    color = True
    checkpoint = "r2d2_WASF_N16.pt"
    entry = "state_dict"

    def build(self) -> nn.Module:
        return Network()

    def run(self, image: Tensor) -> Detections:
        levels = [self._detect(level, image) for level in self._pyramid(imagenet_normalized(image))]
        keypoints, descriptors, scores = map(torch.cat, zip(*levels, strict=True))
        return keypoints, descriptors, scores

    def _pyramid(self, level: Tensor) -> Iterator[Tensor]:
        height, width = level.shape[2:]
        yield level
        step = 2 ** (1 / self.levels_per_octave)
        scale = 1 / step
        while scale + 0.001 >= self.min_edge / max(height, width) and scale * min(height, width) >= 1:
            level = F.interpolate(level, (round(scale * height), round(scale * width)), mode="bilinear")
            yield level
            scale /= step

    def _detect(self, level: Tensor, image: Tensor) -> Detections:
        dense, reliability, repeatability = self.network(level)
        peaks = repeatability == F.max_pool2d(repeatability[None], 3, stride=1, padding=1)[0]
        peaks &= (repeatability >= self.min_repeatability) & (reliability >= self.min_reliability)
        y, x = peaks.nonzero(as_tuple=True)
        # As the authors do, this scales about the first pixel's centre, which biases the coarse levels.
        points = torch.stack(
            [x * image.shape[3] / level.shape[3], y * image.shape[2] / level.shape[2]], dim=1
        )
        return points, dense[:, y, x].T, reliability[y, x] * repeatability[y, x]
