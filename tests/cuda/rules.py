"""CUDA's rules, enforced on a CPU: tensors that were sent to `cuda` stay where they are, with a tag.

The tag is on the storage, so views and parameters share it. Backward passes run below the mode, and are
not checked: autograd itself keeps each gradient on its tensor's device.
"""

import warnings
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda:0")
INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
TO_NUMPY = {"numpy", "__array__"}
LIKE_FIRST = {"copy_", "expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type"}
NO_CPU_SCALARS = {"cat", "stack", "concat", "hstack", "vstack"}
PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "mv", "dot", "conv2d", "linear"}
# From the documentation of torch.use_deterministic_algorithms. Bilinear `interpolate` has since been mended.
NO_DETERMINISTIC_GRADIENT = {"grid_sample", "adaptive_avg_pool2d", "adaptive_max_pool2d", "avg_pool3d"}


class BrokenRule(AssertionError):
    """A RuntimeError or TypeError on a GPU. As an assertion, the code under test does not catch it."""


class CudaRules(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = 0  # with a tensor on CUDA

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name in ("__get__", "__set__"):
            return self._attribute(func, args)
        if name == "_parse_to":
            return func(*args, **kwargs)
        if name in ("to", "cuda", "cpu", "type_as"):
            return self._moved(name, args[0], args[1:], kwargs)
        tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, Tensor)]
        there, here = [t for t in tensors if on_cuda(t)], [t for t in tensors if not on_cuda(t)]
        goes_there = bool(there)
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type != "meta":
            goes_there, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
            if name in ("as_tensor", "asarray"):
                return self._moved("cuda" if goes_there else "cpu", func(*args, **kwargs), (), {})
        elif name in ("tensor", "as_tensor"):
            goes_there = isinstance(args[0], Tensor) and on_cuda(args[0])
        elif name in LIKE_FIRST or name.startswith("new_"):
            goes_there = on_cuda(args[0])
        elif there:
            _check_placement(name, args, here)
        if goes_there:
            self.calls += 1
            _check_kernel(name, args, kwargs, there)
        result = func(*args, **kwargs)
        for one in tree_leaves(result) if goes_there else ():
            if isinstance(one, Tensor) and all(
                one.untyped_storage() is not t.untyped_storage() for t in here
            ):
                _tag(one)
        return result

    def _attribute(self, func, args):
        name, result = func.__self__.__name__, func(*args)
        if not on_cuda(args[0]):
            return result
        if isinstance(result, Tensor):  # such as the gradient
            _tag(result)
        return {"device": CUDA, "is_cuda": True, "is_cpu": False}.get(name, result)

    def _moved(self, name, tensor, args, kwargs):
        copy, layout = kwargs.pop("copy", False), {}
        if args and isinstance(args[0], Tensor):
            goes_there, dtype = on_cuda(args[0]), args[0].dtype
        elif name == "to":
            device, dtype, _, memory_format = torch._C._nn._parse_to(*args, **kwargs)
            goes_there = on_cuda(tensor) if device is None else device.type == "cuda"
            layout = {"memory_format": memory_format} if memory_format else {}
        else:
            goes_there, dtype = name == "cuda", None
        result = tensor.to(dtype or tensor.dtype, copy=copy or goes_there != on_cuda(tensor), **layout)
        return _tag(result) if goes_there else result


def on_cuda(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "on_cuda", False)


def _tag(tensor):
    tensor.untyped_storage().on_cuda = True
    return tensor


def _check_placement(name, args, here):
    """For a call with a tensor on CUDA, and those `here` on the CPU."""
    if name in INDEXING and on_cuda(args[0]):
        indices = [one for one in tree_leaves(args[1]) if isinstance(one, Tensor)]
        here = [one for one in here if all(one is not index for index in indices)] if indices else []
    elif name == "__setitem__" and not any(
        isinstance(i, Tensor) and on_cuda(i) for i in tree_leaves(args[1])
    ):
        here = []  # a copy
    changes_one_here = name.endswith("_") and not name.endswith("__") and any(one is args[0] for one in here)
    if changes_one_here or any(one.ndim or name in NO_CPU_SCALARS for one in here):
        raise BrokenRule(f"{name}: expected all tensors on one device, but found cuda and cpu")


def _check_kernel(name, args, kwargs, there):
    if name in TO_NUMPY:
        raise BrokenRule(f"{name}: a CUDA tensor cannot become an array")
    if kwargs.get("generator") is not None:
        raise BrokenRule(f"{name}: a generator of the CPU cannot fill a CUDA tensor")
    if name in PRODUCTS and not all(one.is_floating_point() or one.is_complex() for one in there):
        raise BrokenRule(f"{name} is not implemented for integers on CUDA")
    if not torch.are_deterministic_algorithms_enabled():
        return
    is_differentiated = torch.is_grad_enabled() and any(one.requires_grad for one in there)
    if (
        (name in ("median", "nanmedian") and (len(args) > 1 or "dim" in kwargs))
        or (name == "bincount" and len(there) > 1)
        or name in ("histc", "put_")
        or (is_differentiated and name in NO_DETERMINISTIC_GRADIENT)
        or (is_differentiated and name == "interpolate" and kwargs["mode"] in ("linear", "bicubic"))
    ):
        raise BrokenRule(f"{name} has no deterministic implementation on CUDA")


@contextmanager
def pretended_cuda():
    """The device `cuda` exists in this block and thread, and has CUDA's rules."""
    answers = {"get_device_capability": (8, 0), "synchronize": None}
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(patch.object(torch.cuda, name, return_value=answer))
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", ".*(CUDA is not available|pin_memory|device_type of 'cuda')")
        yield stack.enter_context(CudaRules())
