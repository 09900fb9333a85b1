"""Convolutions that commute with quarter turns of the image."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class QuarterTurnConv(nn.Module):
    """An unpadded 3 x 3 convolution whose outputs come in fours: each filter, and its three turned copies.

    Turning the input turns the output and cycles each four. With `lifting` the inputs are plain images;
    otherwise they are such fours themselves. `inputs` and `outputs` count fours.
    """

    def __init__(self, inputs: int, outputs: int, lifting: bool = False) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(outputs, inputs, 1 if lifting else 4, 3, 3))
        self.bias = nn.Parameter(torch.zeros(outputs))
        nn.init.normal_(self.weight, std=(2 / self.weight[0].numel()) ** 0.5)

    def forward(self, maps: Tensor) -> Tensor:
        turned = [self.weight.roll(turn, 2).rot90(turn, (3, 4)) for turn in range(4)]
        weight = torch.stack(turned, 1).flatten(0, 1).flatten(1, 2)
        return F.conv2d(
            maps, weight.contiguous(memory_format=torch.channels_last), self.bias.repeat_interleave(4)
        )


class QuarterTurnPool(nn.Module):
    """A 1 x 1 convolution from fours to plain images, treating the members of a four alike."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, inputs) * 0.1 / inputs**0.5)

    def forward(self, maps: Tensor) -> Tensor:
        return F.conv2d(maps, self.weight.repeat_interleave(4, 1)[:, :, None, None])
