"""The checkpoint that the paper's authors published, `two-view-refinement/checkpoint.pth`.

Its network has our layers, normalisation and unit under other names, and answers (row, column).
"""

from collections.abc import Mapping
from typing import Any

import torch

_LAYERS = {
    **{f"backbone.{number}": f"features.{number}" for number in (0, 2, 5, 7)},
    **{f"refine_net.{3 * number}": f"convolutions.{number}" for number in range(4)},
    **{f"refine_net.{3 * number + 1}": f"norms.{number}" for number in range(4)},
    "predict_net.0": "linear",
}


def authors_tensors(checkpoint: Mapping[str, Any]) -> dict[str, torch.Tensor] | None:
    """The tensors of `PatchFlow`, if this is a checkpoint in the authors' layout."""
    stored = checkpoint.get("model")
    if not isinstance(stored, dict) or "predict_net.0.weight" not in stored:
        return None
    tensors = {}
    for key, value in stored.items():
        layer, _, name = str(key).rpartition(".")
        if torch.is_tensor(value):
            is_output = layer == "predict_net.0" and value.ndim > 0
            tensors[f"{_LAYERS.get(layer, layer)}.{name}"] = value.flip(0) if is_output else value
    return tensors
