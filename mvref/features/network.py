"""What the features that are neural networks share: weights, device and tensors."""

import os
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from mvref.errors import InputError
from mvref.features.base import Feature, Features
from mvref.io.outputs.cache import file_digest
from mvref.models.devices import choose_device, effective_precision, running_on
from mvref.models.sources import OFFICIAL
from mvref.models.weights import fetch, load_tensors

Detections = tuple[Tensor, Tensor, Tensor]  # keypoints (N, 2), descriptors (N, D), scores (N,)
PathLike = str | os.PathLike[str]


@dataclass(kw_only=True)
class NetworkFeature(Feature):
    """A network, whose adapter gives `checkpoint`, `build` and `run`. It is loaded on first use."""

    weights: PathLike | None = None  # None for the official checkpoint
    max_keypoints: int | None = None

    checkpoint: ClassVar[str]  # the official file's name
    entry: ClassVar[str | None] = None  # the checkpoint's key for its parameters, unless it is flat

    @abstractmethod
    def build(self) -> nn.Module:
        """The network, with its parameters named as in the checkpoint."""

    @abstractmethod
    def run(self, image: Tensor) -> Detections:
        """`image` is (1, C, H, W), from 0 to 1."""

    def load(self, network: Any) -> None:
        load_parameters(network, self.weights_files()[0], self.entry)

    @cached_property
    def network(self) -> Any:
        network = self.build()
        self.load(network)
        return network.eval().to(choose_device(self.device))

    def detect(self, image: np.ndarray) -> Features:
        if self.threads:
            torch.set_num_threads(self.threads)
        _ = self.network  # parameters must not be made in inference mode
        device = choose_device(self.device)
        with torch.inference_mode(), running_on(device, self.used_precision):
            keypoints, descriptors, scores = self.run(image_tensor(image, device) / 255)
            best = scores.argsort(descending=True, stable=True)[: self.max_keypoints]
            return Features(*(values[best].cpu().numpy() for values in (keypoints, descriptors, scores)))

    @property
    def used_precision(self) -> str:
        """The precision: never bfloat16, whose 8 bits cannot hold a keypoint's position."""
        wanted = "float32" if self.precision == "float32" else "tf32"
        return effective_precision(choose_device(self.device), wanted)

    @property
    def gpu(self) -> str | None:
        device = choose_device(self.device)
        return None if device.type == "cpu" else str(device)

    def weights_files(self) -> list[Path]:
        return [weights_file(self.weights, self.checkpoint)]

    def identity(self) -> dict[str, Any]:
        precision = {} if self.used_precision == "float32" else {"precision": self.used_precision}
        return super().identity() | {"weights": list(map(file_digest, self.weights_files()))} | precision


def image_tensor(image: np.ndarray, device: torch.device) -> Tensor:
    """(1, C, H, W) floats from 0 to 255, with the channels last in memory, which convolves faster."""
    return torch.tensor(np.atleast_3d(image)[None], device=device).permute(0, 3, 1, 2).float()


def imagenet_normalized(image: Tensor) -> Tensor:
    mean, deviation = image.new_tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    return (image - mean) / deviation


def weights_file(given: PathLike | None, official: str) -> Path:
    if given is None:
        return fetch(official, OFFICIAL[official].url)
    path = Path(str(given)).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: there is no such weights file")
    return path


def load_parameters(network: nn.Module, path: Path, entry: str | None = None) -> None:
    """Load a checkpoint that is flat or keeps its parameters under `entry`, saved in parallel or not."""
    content = load_tensors(path)
    state = content[entry] if entry and isinstance(content.get(entry), Mapping) else content
    assign_parameters(network, {key.removeprefix("module."): value for key, value in state.items()}, path)


def assign_parameters(network: nn.Module, state: Mapping[str, Any], source: Path) -> None:
    try:
        network.load_state_dict(state)
    except RuntimeError as error:
        cause = " ".join(str(error).split("\n", 1)[-1].split())[:200]
        raise InputError(f"{source}: these weights are for another network: {cause}") from error
