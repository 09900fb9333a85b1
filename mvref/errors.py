"""The error that bad input raises."""

from collections.abc import Iterator
from contextlib import contextmanager

# The modules that an install from requirements-refiner.txt leaves out.
NETWORK_MODULES = ("kornia", "pytorch_lightning", "tensorboard", "torch", "torchvision", "wandb")


class InputError(ValueError):
    """Something the user supplied is wrong. The message names it and gives the cause."""


class BadModelError(InputError):
    """The verdict on the cameras is bad, so no dataset was written. The message says what to do."""


@contextmanager
def needs_torch(what: str) -> Iterator[None]:
    """For imports in this block: where only the refiner is installed, say what `what` lacks."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (module := (error.name or "").partition(".")[0]) not in NETWORK_MODULES:
            raise
        raise InputError(
            f"{what} needs {module}, which is not installed. `pip install .` in mvref's clone adds "
            "PyTorch and the rest of the full install."
        ) from error
