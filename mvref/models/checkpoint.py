"""Reading torch's files without running anything in them."""

import argparse
import pickle
import warnings
import zipfile
from typing import Any

import numpy as np
import torch

from mvref.errors import InputError
from mvref.io.outputs.cache import Arrays

# The paper's `two-view-refinement/checkpoint.pth` has PatchFlow's layers under these names.
_AUTHORS_LAYERS = {
    **{f"backbone.{number}": f"features.{number}" for number in (0, 2, 5, 7)},
    **{f"refine_net.{3 * number}": f"convolutions.{number}" for number in range(4)},
    **{f"refine_net.{3 * number + 1}": f"norms.{number}" for number in range(4)},
    "predict_net.0": "linear",
}


def load_torch_file(path: Any) -> dict[str, Any]:
    """The dictionary in it, nested as it was saved, on the CPU."""
    try:
        with torch.serialization.safe_globals(_array_globals()), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected pickle protocol")
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path}: not a weights file, or it holds more than arrays and plain containers; "
            "nothing in it was run"
        ) from error
    except Exception as error:  # a damaged file fails in as many ways as the readers have
        cause = error.strerror if isinstance(error, OSError) else str(error).partition("\n")[0]
        raise InputError(f"{path}: cannot read the weights: {cause or 'the file is cut short'}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected a dictionary of tensors, found a {type(content).__name__}")
    return content


def read_checkpoint(path: Any) -> dict[str, Any]:
    """All that a checkpoint holds. torch stores a checksum of each part, but checks none."""
    content = load_torch_file(path)
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                for name in archive.namelist():
                    archive.read(name)
    except Exception as error:  # a damaged archive fails in as many ways as it has fields
        raise InputError(f"{path}: the file is damaged, since its checksum is wrong") from error
    return content


def weights_in(checkpoint: dict[str, Any]) -> tuple[Any, Arrays]:
    """The header, unchecked, and the model's arrays, of our checkpoint or that of the paper's authors."""
    if "predict_net.0.weight" not in (theirs := _arrays(checkpoint.get("model"))):
        ours = _arrays(checkpoint.get("state_dict"))
        return checkpoint.get("mvref"), {key.removeprefix("model."): array for key, array in ours.items()}
    arrays = {}
    for key, array in theirs.items():
        layer, _, name = key.rpartition(".")
        is_output = layer == "predict_net.0" and array.ndim > 0  # which is (row, column) there
        arrays[f"{_AUTHORS_LAYERS.get(layer, layer)}.{name}"] = array[::-1].copy() if is_output else array
    return {"version": 1, "model": "patchflow", "settings": {}}, arrays


def _arrays(state: Any) -> Arrays:
    items = [item for item in state.items() if torch.is_tensor(item[1])] if isinstance(state, dict) else []
    return {str(k): (v.float() if v.dtype == torch.bfloat16 else v).numpy(force=True) for k, v in items}


def _array_globals() -> list[Any]:
    """What the pickles of numeric arrays and scalars name, in NumPy 1 and 2, and of a script's arguments."""
    builders = {"_reconstruct": np.empty(0).__reduce__()[0], "scalar": np.float64(0).__reduce__()[0]}
    modules = "numpy.core.multiarray", "numpy._core.multiarray"
    named = [(builder, f"{module}.{name}") for name, builder in builders.items() for module in modules]
    dtypes = {type(np.dtype(code)) for code in "?bhilqBHILQefd"}
    return [*named, *dtypes, argparse.Namespace, np.ndarray, np.dtype]
