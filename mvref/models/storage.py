"""A model's weights on disk: inside a training checkpoint, or exported as float16 safetensors."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch.overrides import TorchFunctionMode

from mvref.errors import InputError
from mvref.models.base import Model
from mvref.models.headers import VERSION, StrPath, Weights, brief, read_unchecked, write_exported

_MOST_NUMBERS = 2**28  # that a model's constructor may make, beyond a few for each that its file holds
_LEAST_COST = 2**15  # numbers that any tensor counts for, so that there cannot be millions of small ones

AnyModel = TypeVar("AnyModel", bound=Model)


def header_of(model: Model) -> dict[str, Any]:
    scenes = {} if model.seen_scenes is None else {"scenes": model.seen_scenes}
    return {"version": VERSION, "model": model.name, "settings": model.settings()} | scenes


def export_model(model: Model, path: StrPath) -> None:
    write_weights(header_of(model), model.state_dict(), path)


def write_weights(header: dict[str, Any], tensors: dict[str, Any], path: StrPath) -> None:
    arrays = {
        key: _halved(torch.as_tensor(value).detach().cpu()).contiguous().numpy()
        for key, value in tensors.items()
    }
    write_exported(header, arrays, path)


def read_weights(path: StrPath) -> tuple[Any, dict[str, torch.Tensor]]:
    """The header, unchecked, and the model's tensors. A damaged file is refused."""
    header, arrays = read_unchecked(path)
    return header, {key: torch.from_numpy(array) for key, array in arrays.items()}


def load_model(kind: type[AnyModel], source: StrPath | Weights) -> AnyModel:
    """A float32 model in evaluation mode, from a checkpoint or from exported weights."""
    path, header, arrays = weights = source if isinstance(source, Weights) else Weights.read(source)
    weights.require_model(kind.name)
    limit = _SizeLimit(_MOST_NUMBERS + 4 * sum(max(array.size, _LEAST_COST) for array in arrays.values()))
    try:
        with torch.random.fork_rng(devices=[]), limit:  # leave the caller's random numbers as they were
            model = kind(**header.get("settings", {}))
    except (TypeError, ValueError, ArithmeticError, RuntimeError, MemoryError) as error:
        raise InputError(f"{path}: its settings do not fit the {kind.name} model: {brief(error)}") from error
    load_into(model, weights)
    return model.eval()


def load_into(model: Model, weights: Weights) -> None:
    weights.require_model(name := model.name)
    try:
        model.load_state_dict({key: torch.from_numpy(array) for key, array in weights.arrays.items()})
    except RuntimeError as error:
        raise InputError(
            f"{weights.path}: its tensors do not fit the {name} model: {brief(error)}"
        ) from error
    model.seen_scenes = weights.scenes


class _SizeLimit(TorchFunctionMode):
    """Stops a constructor before it fills the memory with tensors that a file's settings ask for."""

    def __init__(self, numbers: int) -> None:
        self.left = numbers

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func in (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn, torch.eye):
            size = (args * 2)[:2] if func is torch.eye else args or [kwargs["size"]]
            self.left -= max(torch.empty(*size, device="meta").numel(), _LEAST_COST)
            if self.left < 0:
                raise MemoryError("they ask for a far larger model than the file holds")
        return func(*args, **kwargs or {})


def _halved(tensor: torch.Tensor) -> torch.Tensor:
    """float16, unless the values would overflow it."""
    return tensor.half() if tensor.is_floating_point() and tensor.half().isfinite().all() else tensor
