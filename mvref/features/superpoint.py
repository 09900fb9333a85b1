"""SuperPoint (DeTone et al., CVPR Workshops 2018), with the post-processing of its authors' demo."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mvref.features.network import Detections, NetworkFeature

CELL = 8
BORDER = 4
LUMA = (0.299, 0.587, 0.114)


class Network(nn.ModuleDict):
    def __init__(self) -> None:
        widths = {"1a": (1, 64), "1b": (64, 64), "2a": (64, 64), "2b": (64, 64), "3a": (64, 128)}
        widths |= dict.fromkeys(["3b", "4a", "4b"], (128, 128)) | dict.fromkeys(["Pa", "Da"], (128, 256))
        super().__init__({f"conv{name}": nn.Conv2d(*width, 3, padding=1) for name, width in widths.items()})
        self.update({"convPb": nn.Conv2d(256, CELL**2 + 1, 1), "convDb": nn.Conv2d(256, 256, 1)})

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A score for each pixel, (H, W), and a unit descriptor for each cell, (1, 256, H / 8, W / 8)."""
        for block in "1234":
            x = self[f"conv{block}b"](self[f"conv{block}a"](x).relu_()).relu_()
            x = x if block == "4" else F.max_pool2d(x, 2)
        logits, descriptors = (self[f"conv{head}b"](self[f"conv{head}a"](x).relu_()) for head in "PD")
        return F.pixel_shuffle(logits.softmax(dim=1)[:, :-1], CELL)[0, 0], F.normalize(descriptors, dim=1)


@dataclass(kw_only=True)
class SuperPoint(NetworkFeature):
    threshold: float
    nms_radius: int

    color = True  # made grey here, since rounding to 8 bits moves one keypoint in thirty
    checkpoint = "superpoint_v1.pth"

    def build(self) -> nn.Module:
        network: Any = Network()
        return network.to(memory_format=torch.channels_last)  # convolves faster

    def run(self, image: Tensor) -> Detections:
        grey = (image * image.new_tensor(LUMA)[:, None, None]).sum(dim=1, keepdim=True)
        scores, dense = self.network(grey)
        peaks = greedy_peaks(scores.cpu().numpy(), self.threshold, self.nms_radius)
        points = torch.tensor(peaks, device=image.device)
        size = points.new_tensor([image.shape[3], image.shape[2]])
        points = points[((points >= BORDER) & (points < size - BORDER)).all(dim=1)]
        descriptors = F.grid_sample(dense, (2 * points / size - 1)[None, None], align_corners=True)
        return points.float(), descriptors[0, :, 0].T, scores[points[:, 1], points[:, 0]]


def greedy_peaks(scores: np.ndarray, threshold: float, radius: int) -> np.ndarray:
    """(N, 2) x, y, from the best score down; each peak that is kept suppresses a square around it."""
    rows, columns = np.nonzero(scores >= threshold)
    order = np.argsort(-scores[rows, columns], kind="stable")
    free, peaks = np.ones(scores.shape, bool), []
    for x, y in zip(columns[order].tolist(), rows[order].tolist(), strict=True):
        if free[y, x]:
            peaks.append((x, y))
            free[max(0, y - radius) : y + radius + 1, max(0, x - radius) : x + radius + 1] = False
    return np.array(peaks, np.int64).reshape(-1, 2)
