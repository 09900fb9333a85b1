"""Write two weights files that take the learning out of `--aligner learned`, and leave it the same search.

python experiments/results/learned_ablation.py FOLDER
"""

import sys
from pathlib import Path

import torch

from mvref.models.matching import MatchNetwork
from mvref.models.storage import export_model

SHARPNESS = 16.0  # the logarithm of the odds, for each unit of correlation


@torch.no_grad()
def on_grey_levels() -> MatchNetwork:
    """Its features are its input, and its odds follow their correlation under a Gaussian window."""
    model = MatchNetwork()
    window = model.head[0].weight[0, :, 1, 1].clone()
    for parameter in model.parameters():
        parameter.zero_()
    signs = torch.tensor([1.0, -1.0])  # each sign passes the ReLUs in a channel of its own
    model.features[0].weight[:2, 0, 1, 1] = signs
    model.features[1].weight[:2, :2, 1, 1] = torch.eye(2)
    model.features[2].weight[0, :2, 1, 1] = signs / 2
    model.head[0].weight[0, :, 1, 1] = 4 * window / window.sum()
    model.head[1].weight[0, 0, 1, 1] = 1
    model.head[2].weight[0, 0], model.head[2].bias[0] = SHARPNESS, -SHARPNESS / 3
    return model


if __name__ == "__main__":
    torch.manual_seed(0)
    export_model(MatchNetwork(), Path(sys.argv[1], "untrained.safetensors"))
    export_model(on_grey_levels(), Path(sys.argv[1], "grey.safetensors"))
