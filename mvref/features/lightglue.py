"""LightGlue (Lindenberger et al., ICCV 2023), from kornia."""

import re
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import kornia.feature
import numpy as np
import torch

from mvref.errors import InputError
from mvref.features.base import Features
from mvref.features.matchers import Matcher
from mvref.features.matching import Matches
from mvref.features.network import PathLike, assign_parameters, weights_file
from mvref.io.outputs.cache import file_digest
from mvref.models.devices import choose_device, running_on
from mvref.models.weights import load_tensors
from mvref.resolution import Size

CHECKPOINTS = {name: f"{name}_lightglue.pth" for name in ("aliked", "disk", "superpoint")}
CHECKPOINTS["xfeat"] = "xfeat-lighterglue.pt"


@dataclass
class LightGlue(Matcher):
    weights: PathLike | None = None  # None for the official checkpoint for this feature
    min_confidence: float = 0.1

    def __post_init__(self) -> None:
        if self.feature.name not in CHECKPOINTS:
            raise InputError(f"LightGlue matches {', '.join(CHECKPOINTS)}, and not {self.feature.name}")

    @cached_property
    def path(self) -> Path:
        return weights_file(self.weights, CHECKPOINTS[self.feature.name])

    @cached_property
    def network(self) -> Any:
        settings = kornia.feature.LightGlue.features[self.feature.name] | {"weights": None}
        # Its `flash`, which is on by default, runs attention in float16 on CUDA.
        settings |= {"filter_threshold": self.min_confidence, "flash": False}
        network = kornia.feature.LightGlue(None, **settings)
        # The checkpoints lack the buffers, and XFeat's holds its extractor too.
        state = dict(network.named_buffers()) | {_new_name(k): v for k, v in load_tensors(self.path).items()}
        wanted = network.state_dict()
        assign_parameters(network, {key: value for key, value in state.items() if key in wanted}, self.path)
        return network.eval().to(choose_device(self.feature.device))

    def match(self, features0: Features, features1: Features, size0: Size, size1: Size) -> Matches:
        if not len(features0) or not len(features1):
            return Matches.none()
        if self.feature.threads:
            torch.set_num_threads(self.feature.threads)
        batch = {"image0": self._batch(features0, size0), "image1": self._batch(features1, size1)}
        network = self.network
        with torch.inference_mode(), running_on(choose_device(self.feature.device)):
            found = network(batch)
            indices, scores = found["matches"][0].cpu().numpy(), found["scores"][0].cpu().numpy()
        return Matches(indices.astype(np.int32), scores, np.full_like(scores, np.nan))

    def _batch(self, features: Features, size: Size) -> dict[str, torch.Tensor]:
        arrays = {"keypoints": features.keypoints, "descriptors": features.descriptors, "image_size": size}
        device = choose_device(self.feature.device)
        return {key: torch.tensor(values, device=device)[None] for key, values in arrays.items()}

    def weights_files(self) -> list[Path]:
        return [self.path]

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"weights": file_digest(self.path), "kornia": version("kornia")}


def _new_name(key: str) -> str:
    return re.sub(r"^(self_attn|cross_attn)\.(\d+)", r"transformers.\2.\1", key.removeprefix("matcher."))
