"""A model that learns features to correlate, and the aligner that runs it."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

import mvref

WINDOW = 15  # pixels of the source that are looked for in the target
SHARPNESS = 30  # turns correlations into logits


class Filters(mvref.Model):
    """Trained so that the source's central window correlates best at its true place in the target."""

    def __init__(self, channels: int = 4) -> None:  # these arguments are stored with the weights
        super().__init__()
        self.filters = nn.Conv2d(3, channels, 5, padding=2, padding_mode="replicate", bias=False)

    def features(self, patches: Tensor) -> Tensor:
        return self.filters(patches - functional.avg_pool2d(patches, 9, 1, 4, count_include_pad=False))

    def forward(self, source: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Offsets (B, 2), and the correlations (B, N) at each whole one."""
        reach = (source.shape[-1] - WINDOW) // 2
        windows, areas = self.features(source)[..., reach:-reach, reach:-reach], self.features(target)
        products = functional.conv2d(areas.flatten(0, 1)[None], windows, groups=len(windows))[0]
        energies = functional.avg_pool2d(areas.square().sum(1), WINDOW, 1, divisor_override=1)
        scores = (
            products * (energies * windows.square().sum((1, 2, 3))[:, None, None] + 1e-9).rsqrt()
        ).flatten(1)

        places = grid(reach, scores.device)
        near_peak = (places - places[scores.argmax(1), None]).abs().amax(2) <= 1
        return (SHARPNESS * scores).masked_fill(~near_peak, -torch.inf).softmax(1) @ places, scores

    def loss(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:  # or the loss alone
        offsets, scores = self(batch["source"], batch["target"])
        places = grid((batch["source"].shape[-1] - WINDOW) // 2, scores.device)
        shares = (1 - (places - batch["offset"][:, None]).abs()).clamp(min=0).prod(2)  # of the four nearest
        return {"loss": functional.cross_entropy(SHARPNESS * scores, shares), "offset": offsets}


def grid(reach: int, device: torch.device) -> Tensor:
    """(N, 2) every whole offset (x, y) within reach, row by row."""
    steps = torch.arange(-reach, reach + 1.0, device=device)
    return torch.cartesian_prod(steps, steps).flip(1)


class Correlation(mvref.NetworkAligner):  # without weights, derive from mvref.Aligner
    color = True
    model_class = Filters

    def __init__(self, options: mvref.Options, reach: int = 7, least_score: float = 0.5) -> None:
        super().__init__(options)  # sets self.model and self.device
        self.size, self.least_score = WINDOW + 2 * reach, least_score

    def prepare(self, image: np.ndarray) -> np.ndarray:  # once for each image
        return self.reduce(image)

    @torch.inference_mode()
    def align(self, view0: np.ndarray, view1: np.ndarray, matches: mvref.PairMatches) -> mvref.Flows:
        flows = mvref.Flows.zeros(len(matches))
        for patches in mvref.cut_patches(view0, view1, matches, self.size, device=self.device):
            offsets, scores = self.model(patches.source, patches.target)
            best = scores.amax(1)
            flows[patches.rows] = patches.flows(offsets, best * (best > self.least_score))  # 0: left alone
        return flows
