"""Retrieval by the class token of DINOv2 (Oquab et al., TMLR 2024)."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from torch.nn import functional as F

from mvref.errors import InputError
from mvref.features.network import image_tensor, imagenet_normalized
from mvref.features.pairs import Retrieval
from mvref.models.devices import choose_device, running_on
from mvref.resolution import reduced_size

COMMITS = {"facebook/dinov2-small": "ed25f3a31f01632728cabb09d1542f84ab7b0056"}


@dataclass(kw_only=True)
class Dinov2(Retrieval):
    model: str  # a name on the Hugging Face hub, or a folder
    max_edge: int

    @cached_property
    def network(self) -> Any:
        try:
            from transformers import Dinov2Model
        except ImportError as error:
            raise InputError('pairs=dinov2 needs an extra: pip install ".[dinov2]" in a clone') from error
        try:
            network: Any = Dinov2Model.from_pretrained(
                self.model, use_safetensors=True, revision=COMMITS.get(self.model, "main")
            )
        except (OSError, ValueError) as error:
            raise InputError(f"cannot load {self.model}: {str(error).splitlines()[0]}") from error
        return network.eval().to(choose_device(self.device))

    def describe(self, image: np.ndarray) -> np.ndarray:
        patch = self.network.config.patch_size
        size = reduced_size((image.shape[1], image.shape[0]), self.max_edge)
        width, height = (patch * max(1, round(edge / patch)) for edge in size)
        resized = cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA)
        with torch.inference_mode(), running_on(device := self.network.device):
            token = self.network(imagenet_normalized(image_tensor(resized, device) / 255)).pooler_output[0]
            return F.normalize(token, dim=0).cpu().numpy()

    def weights_files(self) -> list[Path]:
        _ = self.network  # which says what is missing
        from transformers.utils import cached_file

        revision = COMMITS.get(self.model, "main")
        return [Path(str(cached_file(self.model, "model.safetensors", revision=revision)))]
