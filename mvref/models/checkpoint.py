"""Reading a training checkpoint."""

import zipfile
from typing import Any

import torch

from mvref.errors import InputError
from mvref.models.patchflow_authors import authors_tensors
from mvref.models.weights import load_tensors


def read_checkpoint(path: Any) -> dict[str, Any]:
    """All that it holds. torch stores a checksum of each part, but checks none."""
    content = load_tensors(path)
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                for name in archive.namelist():
                    archive.read(name)
    except Exception as error:  # a damaged archive fails in as many ways as it has fields
        raise InputError(f"{path}: the file is damaged, since its checksum is wrong") from error
    return content


def weights_in(path: Any) -> tuple[Any, dict[str, torch.Tensor]]:
    """The header, unchecked, and the model's tensors, of our checkpoint or that of the paper's authors."""
    content = read_checkpoint(path)
    if (tensors := authors_tensors(content)) is not None:  # its scenes stay unrecorded
        return {"version": 1, "model": "patchflow", "settings": {}}, tensors
    items = state.items() if isinstance(state := content.get("state_dict"), dict) else ()
    tensors = {str(key).removeprefix("model."): one.detach() for key, one in items if torch.is_tensor(one)}
    return content.get("mvref"), tensors
