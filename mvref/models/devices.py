"""Choosing where, and in which precision, a network runs."""

import logging
import os
import re
import shutil
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import NamedTuple

import torch

from mvref.errors import InputError

log = logging.getLogger(__name__)

_OTHER_BUILD = "Install a torch that suits it, from https://pytorch.org/get-started/locally/"
_ACCELERATOR_LOCK = threading.RLock()


class DeviceChoice(NamedTuple):
    name: str  # as torch spells it
    reason: str
    gpu_unusable: bool = False  # this machine has a GPU, which its owner will expect to be used

    def __str__(self) -> str:
        return f"Device: {self.name}, because {self.reason}."


def explain_device(name: str) -> DeviceChoice:
    """What the setting `name` comes to here. A GPU that `auto` has to pass over is warned of, once."""
    return _automatic_device() if name == "auto" else DeviceChoice(name, "it was asked for")


def choose_device(name: str) -> torch.device:
    name = explain_device(name).name
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"cannot use the device {name!r}: {str(error).splitlines()[0]}") from error


@cache
def _automatic_device() -> DeviceChoice:
    with warnings.catch_warnings(record=True) as caught:  # torch tells of an old driver in a warning, once
        warnings.simplefilter("always")
        choice = _cuda_if_supported() if torch.cuda.is_available() else None
    complaints = [str(one.message).strip() for one in caught]
    choice = choice or _without_cuda(complaints)
    for message in [choice] if choice.gpu_unusable else complaints:
        log.warning("%s", message)
    return choice


def _without_cuda(complaints: list[str]) -> DeviceChoice:
    if torch.backends.mps.is_available():
        return DeviceChoice("mps", "this Mac has a GPU")
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return DeviceChoice("cpu", "CUDA_VISIBLE_DEVICES hides every GPU")
    if torch.version.cuda is None and shutil.which("nvidia-smi"):
        return DeviceChoice("cpu", f"this torch is built without CUDA for the GPU. {_OTHER_BUILD}", True)
    if complaints or torch.cuda.device_count():  # the count comes from the driver, whatever its age
        cause = complaints[0].partition(". ")[0] if complaints else "CUDA did not start"
        reason = f"this torch needs a driver for CUDA {torch.version.cuda} to use the GPU ({cause})"
        return DeviceChoice("cpu", f"{reason}. {_OTHER_BUILD}", True)
    return DeviceChoice("cpu", "no GPU was found")


def _cuda_if_supported() -> DeviceChoice:
    gpu, (major, minor) = torch.cuda.get_device_name(), torch.cuda.get_device_capability()
    capability, builds = 10 * major + minor, " ".join(torch.cuda.get_arch_list())
    built_for = [int(number) for number in re.findall(r"sm_(\d+)", builds)]
    has = f"the {gpu} has compute capability {major}.{minor}, and this torch"
    if built_for and capability < min(built_for):
        return DeviceChoice("cpu", f"{has} needs {min(built_for) / 10}. {_OTHER_BUILD}", True)
    if built_for and major > max(built_for) // 10:  # a kernel runs within its major version
        reason = f"{has} is built for up to {max(built_for) / 10}. {_OTHER_BUILD}"
        if not re.search(r"compute_\d+\b", builds):  # PTX, which the driver compiles for later GPUs
            return DeviceChoice("cpu", reason, True)
        log.warning("The GPU's driver has to compile every kernel first, because %s.", reason)
    return DeviceChoice("cuda", f"there is an {gpu}")


def effective_precision(device: torch.device, precision: str) -> str:
    """What `precision` comes to on `device`, for cache keys: only NVIDIA's GPUs from Ampere on have TF32."""
    has_tf32 = device.type == "cuda" and torch.cuda.get_device_capability(device)[0] >= 8
    return "float32" if precision == "tf32" and not has_tf32 else precision


@contextmanager
def running_on(device: torch.device, precision: str = "float32") -> Iterator[None]:
    """Run networks in this block, in `precision`: float32, tf32 or bfloat16.

    One thread at a time uses a GPU, since MPS is not thread-safe and CUDA's precision is a global setting.
    """
    with ExitStack() as stack:
        if device.type != "cpu":
            stack.enter_context(_ACCELERATOR_LOCK)
        if device.type == "cuda":  # left to itself, cuDNN rounds float32 inputs to TF32's 10 bits
            cudnn, matmul, allowed = torch.backends.cudnn, torch.backends.cuda.matmul, precision != "float32"
            is_new = hasattr(cudnn, "conv")  # from torch 2.9, which forbids mixing the two kinds of switch
            name = "fp32_precision" if is_new else "allow_tf32"
            for part in (getattr(cudnn, "conv", cudnn), matmul):
                stack.callback(setattr, part, name, getattr(part, name))
                setattr(part, name, ("tf32" if allowed else "ieee") if is_new else allowed)
        if precision == "bfloat16":
            stack.enter_context(torch.autocast(device.type, torch.bfloat16))
        yield


@contextmanager
def one_thread_inference(callers_threads: int) -> Iterator[None]:
    """One torch thread for each of ours, so that results do not depend on how many there are."""
    torch.set_num_threads(1)
    try:
        with torch.inference_mode():
            yield
    finally:
        torch.set_num_threads(callers_threads)
