"""XFeat (Potje et al., CVPR 2024), from kornia."""

from dataclasses import dataclass
from typing import Any

import kornia.feature
from torch import Tensor, nn
from torch.nn import functional as F

from mvref.features.network import Detections, NetworkFeature

STRIDE = 32


@dataclass(kw_only=True)
class XFeat(NetworkFeature):
    threshold: float

    color = True
    libraries = ("kornia",)
    checkpoint = "xfeat.pt"

    def build(self) -> nn.Module:
        return kornia.feature.XFeat(detection_threshold=self.threshold)

    def load(self, network: Any) -> None:
        super().load(network.net)

    def run(self, image: Tensor) -> Detections:
        height, width = image.shape[2:]
        # Padded here, since the network would resample any other size.
        padded = F.pad(image, (0, -width % STRIDE, 0, -height % STRIDE), mode="replicate")
        (found,) = self.network.detectAndCompute(padded, top_k=height * width)
        inside = (found["keypoints"] < image.new_tensor([width, height])).all(dim=1)
        return found["keypoints"][inside], found["descriptors"][inside], found["scores"][inside]
