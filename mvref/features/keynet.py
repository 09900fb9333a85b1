"""Key.Net's detector (Barroso-Laguna et al., ICCV 2019) with upright HardNet descriptors, from kornia."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from kornia.feature import HardNet, KeyNetDetector, get_laf_descriptors
from kornia.feature.keynet import keynet_default_config
from torch import Tensor, nn

from mvref.features.network import Detections, NetworkFeature, PathLike, load_parameters, weights_file


@dataclass(kw_only=True)
class KeyNet(NetworkFeature):
    max_keypoints: int
    nms_size: int
    coarser_levels: int
    finer_levels: int
    descriptor_weights: PathLike | None = None

    libraries = ("kornia",)
    checkpoint = "keynet_pytorch.pth"

    def build(self) -> nn.Module:
        config: Any = dict(keynet_default_config)
        pyramid = {"pyramid_levels": self.coarser_levels, "up_levels": self.finer_levels}
        config["Detector_conf"] = config["Detector_conf"] | pyramid | {"nms_size": self.nms_size}
        detector = KeyNetDetector(pretrained=False, num_features=self.max_keypoints, keynet_conf=config)
        return nn.ModuleDict({"detector": detector, "descriptor": HardNet(pretrained=False)})

    def load(self, network: Any) -> None:
        load_parameters(network.detector.model, self.weights_files()[0], "state_dict")
        load_parameters(network.descriptor, self.weights_files()[1], "state_dict")

    def run(self, image: Tensor) -> Detections:
        frames, scores = self.network.detector(image)
        found = scores[0] > 0  # kornia pads to the number asked for
        if not found.any():
            return torch.empty(0, 2), torch.empty(0, 128), torch.empty(0)
        descriptors = get_laf_descriptors(image, frames[:, found], self.network.descriptor)
        return frames[0, found, :, 2], descriptors[0], scores[0, found]

    def weights_files(self) -> list[Path]:
        return [*super().weights_files(), weights_file(self.descriptor_weights, "HardNet++.pth")]

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"descriptor_weights": None}  # `weights` has its hash
