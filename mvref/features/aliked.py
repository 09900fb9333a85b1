"""ALIKED (Zhao et al., IEEE TIM 2023), from kornia."""

from dataclasses import dataclass

from kornia.feature import ALIKED
from torch import Tensor, nn

from mvref.features.network import Detections, NetworkFeature


@dataclass(kw_only=True)
class Aliked(NetworkFeature):
    threshold: float
    nms_radius: int

    color = True
    libraries = ("kornia",)
    checkpoint = "aliked-n16.pth"

    def build(self) -> nn.Module:
        return ALIKED("aliked-n16", self.max_keypoints or -1, self.threshold, self.nms_radius)

    def run(self, image: Tensor) -> Detections:
        (found,) = self.network(image)
        return found.keypoints, found.descriptors, found.keypoint_scores
