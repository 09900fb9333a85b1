"""NetVLAD (Arandjelović et al., CVPR 2016), read from its authors' MatConvNet file."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from scipy.io import loadmat
from torch import Tensor
from torch.nn import functional as F

from mvref.errors import InputError
from mvref.features.network import PathLike, image_tensor, weights_file
from mvref.features.pairs import Retrieval
from mvref.models.devices import choose_device, running_on
from mvref.resolution import reduce_image

BLOCKS = (0, 2), (5, 7), (10, 12, 14), (17, 19, 21), (24, 26, 28)  # the layers of VGG16's convolutions
POOLING, WHITENING = 30, 33


@dataclass(kw_only=True)
class NetVlad(Retrieval):
    max_edge: int
    weights: PathLike | None = None

    @cached_property
    def parameters(self) -> tuple[Tensor, dict[int, list[Tensor]]]:
        return read_network(self.weights_files()[0], choose_device(self.device))

    def describe(self, image: np.ndarray) -> np.ndarray:
        with running_on(choose_device(self.device)):
            return self._describe(image)

    def _describe(self, image: np.ndarray) -> np.ndarray:
        mean, layers = self.parameters
        x = image_tensor(reduce_image(image, self.max_edge), mean.device) - mean[:, None, None]
        for block in BLOCKS:
            for index in block:
                kernel, bias = layers[index]  # height, width, in, out
                x = F.conv2d(x.relu_() if index else x, kernel.permute(3, 2, 0, 1), bias, padding=1)
            x = x if block is BLOCKS[-1] else F.max_pool2d(x, 2, ceil_mode=min(x.shape[2:]) < 2)
        local = F.normalize(x[0].flatten(1), dim=0)  # (D, positions)
        logits, negated_centres = layers[POOLING]  # each (D, clusters)
        assignment = (local.T @ logits).softmax(dim=1)
        residuals = F.normalize(local @ assignment + negated_centres * assignment.sum(dim=0), dim=0)
        projection, bias = layers[WHITENING]
        return F.normalize(F.normalize(residuals.flatten(), dim=0) @ projection + bias, dim=0).cpu().numpy()

    def weights_files(self) -> list[Path]:
        return [weights_file(self.weights, "Pitts30K_struct.mat")]


def read_network(path: Path, device: torch.device) -> tuple[Tensor, dict[int, list[Tensor]]]:
    """The mean colour, and the two arrays of each layer that has any."""

    def tensor(array: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array, np.float32), device=device)

    try:
        net = loadmat(path, struct_as_record=False, squeeze_me=True)["net"]
        indices = [*(index for block in BLOCKS for index in block), POOLING, WHITENING]
        layers = {index: [tensor(array) for array in net.layers[index].weights[:2]] for index in indices}
        return tensor(np.reshape(net.meta.normalization.averageImage, (-1, 3))[0]), layers
    except Exception as error:  # scipy's reader has no error class that covers a damaged file
        raise InputError(f"{path}: not a NetVLAD file such as Pitts30K_struct.mat ({error!r})") from error
