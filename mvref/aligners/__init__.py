"""Aligners by name. Each is imported only when asked for, since some need torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mvref.errors import InputError, needs_torch

if TYPE_CHECKING:
    from mvref.aligners.base import Aligner
    from mvref.options import Options

ALIGNERS = {
    "affine": "mvref.aligners.affine:AffineAligner",
    "learned": "mvref.aligners.learned:LearnedAligner",
    "patchflow": "mvref.aligners.patchflow:PatchFlowAligner",
}


def aligner_class(name: str) -> "type[Aligner[Any]]":
    if name not in ALIGNERS:
        raise InputError(f"unknown aligner {name!r}; the aligners are {', '.join(ALIGNERS)}")
    module, attribute = ALIGNERS[name].split(":")
    with needs_torch(f"the aligner {name}"):
        return getattr(import_module(module), attribute)


def create_aligner(options: "Options") -> "Aligner[Any]":
    return aligner_class(options.aligner)(options)
