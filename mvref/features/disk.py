"""DISK (Tyszkiewicz et al., NeurIPS 2020), from kornia."""

from dataclasses import dataclass

from kornia.feature import DISK
from torch import Tensor, nn

from mvref.features.network import Detections, NetworkFeature


@dataclass(kw_only=True)
class Disk(NetworkFeature):
    nms_size: int

    color = True
    libraries = ("kornia",)
    checkpoint = "depth-save.pth"
    entry = "extractor"

    def build(self) -> nn.Module:
        return DISK()

    def run(self, image: Tensor) -> Detections:
        (found,) = self.network(image, window_size=self.nms_size, pad_if_not_divisible=True)
        return found.keypoints, found.descriptors, found.detection_scores
