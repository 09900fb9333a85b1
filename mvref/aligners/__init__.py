"""Aligners by name. Each is imported only when asked for, since some need torch."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mvref.errors import InputError
from mvref.io.config import check_settings, default_settings, find_config, import_class

if TYPE_CHECKING:
    from mvref.aligners.base import Aligner
    from mvref.options import Options

ALIGNERS = {
    "affine": "mvref.aligners.affine:AffineAligner",
    "learned": "mvref.aligners.learned:LearnedAligner",
    "patchflow": "mvref.aligners.patchflow:PatchFlowAligner",
}


def aligner_class(name: str) -> "type[Aligner[Any]]":
    """The class of one of our aligners, or of whatever else `find_config` takes."""
    from mvref.aligners.base import Aligner

    if not issubclass(kind := import_class(target := _config(name)["_target_"]), Aligner):
        raise InputError(f"{target} does not derive from mvref.Aligner")
    return kind


def model_names(kind: Any) -> tuple[str, ...]:
    """The models that an aligner's class runs: its `model_class`, or those that it lists."""
    return (kind.model_class.name,) if hasattr(kind, "model_class") else getattr(kind, "model_names", ())


def create_aligner(options: "Options") -> "Aligner[Any]":
    """An aligner whose `options` name its class and all its settings, so that a SLURM job needs no config."""
    name, configured = name_and_settings(_config(options.aligner))
    kind, given = aligner_class(name), configured | (options.aligner_settings or {})
    check_settings(kind, given, ["options"])
    settings = default_settings(kind, ["options"]) | given
    return kind(replace(options, aligner=name, aligner_settings=settings or None), **settings)


def name_and_settings(config: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The options `aligner` and `aligner_settings` that a config of the group `aligner` comes to."""
    settings = dict(config)
    module, _, attribute = str(settings.pop("_target_", "")).replace(":", ".").rpartition(".")
    if not module:
        raise InputError("the config of the aligner needs `_target_: package.module.Class`")
    target = f"{module}:{attribute}"
    return next((name for name, ours in ALIGNERS.items() if ours == target), target), settings


def _config(name: str) -> dict[str, Any]:
    return {"_target_": ALIGNERS[name]} if name in ALIGNERS else find_config("aligner", name)
