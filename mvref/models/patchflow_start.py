"""Starting weights for the patchflow network: ImageNet's, or a start from scratch that learns quickly."""

import math
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mvref.errors import InputError
from mvref.models import weights

VGG16_FILE = "vgg16-397923af.pth"
VGG16_URL = f"https://download.pytorch.org/models/{VGG16_FILE}"


def load_vgg16(features: nn.Sequential) -> Path:
    path = weights.fetch(VGG16_FILE, VGG16_URL)
    stored = weights.load_tensors(path)
    for key, value in features.state_dict().items():
        if getattr(stored.get(f"features.{key}"), "shape", None) != value.shape:
            raise InputError(f"{path}: not VGG16's weights: no features.{key} of shape {tuple(value.shape)}")
    features.load_state_dict({key: stored[f"features.{key}"] for key in features.state_dict()})
    return path


@torch.no_grad()
def randomize_backbone(features: nn.Sequential) -> None:
    """Filters that sum to zero, with no bias: the features then ignore brightness and contrast."""
    for layer in features:
        if isinstance(layer, nn.Conv2d):
            nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
            layer.weight -= layer.weight.mean((2, 3) if layer.in_channels == 3 else 1, keepdim=True)
            layer.get_parameter("bias").zero_()


def convolve_keeping_means(layer: nn.Module, maps: Tensor) -> Tensor:
    """`layer(maps)`, with no gradient for its filters' means: brightness would swamp faint texture."""
    weight, bias = layer.parameters()
    means = weight.mean((2, 3), keepdim=True)
    return F.conv2d(maps, weight + (means.detach() - means), bias, padding=1)


@torch.no_grad()
def start_as_voting(convolutions: nn.ModuleList, linear: nn.Linear, cells: int, cell_size: float) -> None:
    """Make the head a Hough transform for translation, on top of its random weights.

    Each channel stands for a place in the target. A kernel tap one cell to the right listens to the
    channels one cell to the right, so every layer sums the votes that agree on a shift. The linear layer
    takes their centre of mass. `cell_size` is a cell in the output's units.
    """
    places = _lattice(cells, 1.0)
    for layer in convolutions:
        weight = layer.get_parameter("weight")
        side = math.isqrt(len(weight))
        heard = places
        places = _lattice(side, 11 / side)
        taps = _lattice(weight.shape[-1], 1.0)
        distance = (places[:, None, None] + taps - heard[:, None]).square().sum(-1)
        votes = torch.exp(-distance / (2 * 0.7**2)).unflatten(2, weight.shape[2:])
        votes -= votes.mean(1, keepdim=True)
        weight[: len(places), : len(heard)] += 4 * votes / votes.flatten(1).norm(dim=1).mean()
    linear.weight.copy_(places.T * cell_size / 12)
    linear.bias.zero_()


def _lattice(side: int, spacing: float) -> Tensor:
    """(side², 2) points (x, y) about the origin, row by row."""
    steps = (torch.arange(side) - (side - 1) / 2) * spacing
    return torch.cartesian_prod(steps, steps).flip(1)
