"""Sub-pixel keypoints and cameras. Names load on first use, so importing is instant."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mvref.errors import BadModelError, InputError, needs_torch

if TYPE_CHECKING:
    from mvref.aligners.affine import AffineAligner
    from mvref.aligners.base import Aligner, PairMatches
    from mvref.aligners.network import NetworkAligner as NetworkAligner
    from mvref.evaluation.task import Task
    from mvref.features import Feature, Features, Matcher, Matches
    from mvref.flow import Flows
    from mvref.keypoints.api import refine, refine_colmap, refine_hloc, refine_pair
    from mvref.keypoints.method import Result
    from mvref.keypoints.query import refine_query
    from mvref.models.base import Model as Model
    from mvref.models.patches import Patches as Patches
    from mvref.models.patches import cut_patches as cut_patches
    from mvref.models.patches import guess_shapes as guess_shapes
    from mvref.options import Options
    from mvref.photogrammetry.api.check import check_model
    from mvref.photogrammetry.api.export import export_model
    from mvref.photogrammetry.api.refine import refine_model
    from mvref.photogrammetry.reconstruct.api import reconstruct
    from mvref.training.samples.data import DataModule as DataModule

# The other names of _MODULES are public too. They need torch, which `from mvref import *` must not.
__all__ = [
    "AffineAligner",
    "Aligner",
    "BadModelError",
    "Feature",
    "Features",
    "Flows",
    "InputError",
    "Matcher",
    "Matches",
    "Options",
    "PairMatches",
    "Result",
    "Task",
    "check_model",
    "export_model",
    "reconstruct",
    "refine",
    "refine_colmap",
    "refine_hloc",
    "refine_model",
    "refine_pair",
    "refine_query",
]

_MODULES = {
    **dict.fromkeys(["Aligner", "PairMatches"], "mvref.aligners.base"),
    **dict.fromkeys(["Feature", "Features", "Matcher", "Matches"], "mvref.features"),
    **dict.fromkeys(["refine", "refine_colmap", "refine_hloc", "refine_pair"], "mvref.keypoints.api"),
    **dict.fromkeys(["Patches", "cut_patches", "guess_shapes"], "mvref.models.patches"),
    "AffineAligner": "mvref.aligners.affine",
    "DataModule": "mvref.training.samples.data",
    "Flows": "mvref.flow",
    "Model": "mvref.models.base",
    "NetworkAligner": "mvref.aligners.network",
    "Options": "mvref.options",
    "Result": "mvref.keypoints.method",
    "Task": "mvref.evaluation.task",
    "check_model": "mvref.photogrammetry.api.check",
    "export_model": "mvref.photogrammetry.api.export",
    "reconstruct": "mvref.photogrammetry.reconstruct.api",
    "refine_model": "mvref.photogrammetry.api.refine",
    "refine_query": "mvref.keypoints.query",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("mvref")
    if name in _MODULES:
        with needs_torch(f"mvref.{name}"):
            return getattr(import_module(_MODULES[name]), name)
    raise AttributeError(f"module 'mvref' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
