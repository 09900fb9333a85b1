"""Which weights a run used, and which aligner the setting `refine.weights` belongs to."""

from pathlib import Path
from typing import Any

from mvref.aligners import ALIGNERS, aligner_class, model_names
from mvref.evaluation.outcome import Weights
from mvref.io.download import cache_folder
from mvref.io.outputs.cache import file_digest
from mvref.models.headers import read_unchecked, shipped_weights
from mvref.models.sources import OFFICIAL


def weights_of(role: str, part: Any) -> list[Weights]:
    """Those of a feature, matcher or retrieval: its `weights_files()`, or its settings named `*weights`."""
    given = [Path(str(value)).expanduser() for key, value in vars(part).items() if key.endswith("weights")]
    files = part.weights_files() if hasattr(part, "weights_files") else filter(Path.is_file, given)
    return [identify(role, file, getattr(part, "is_stand_in", False)) for file in files]


def identify(role: str, file: Path, is_stand_in: bool = False) -> Weights:
    """Name weights by content. A file with no published hash is official only if mvref downloaded it."""
    sha256 = file_digest(file)
    if role == "aligner":
        shipped = shipped_weights("*")
        origin = "shipped" if sha256 in map(file_digest, shipped.parent.glob(shipped.name)) else "given"
    else:
        is_downloaded = file.name in OFFICIAL and cache_folder() in file.parent.parents
        is_known = any(source.sha256 == sha256 for source in OFFICIAL.values())
        origin = "official" if is_known or is_downloaded else "given"
    return Weights(role, file.name, sha256, "stand-in" if is_stand_in else origin)


def owner_of(weights: str) -> str | None:
    """The aligner of ours that these weights are for."""
    return next((name for name in ALIGNERS if takes(name, weights)), None) if _model(weights) else None


def takes(aligner: str, weights: str) -> bool:
    """Whether the aligner has weights, and these are not another model's."""
    kind = aligner_class(aligner)
    models = (*model_names(kind), *["surfaces"] * (aligner == "learned"))  # its model for cameras
    return kind.takes_weights and (not models or _model(weights) in ("", *models))


def _model(weights: str) -> str:
    header = read_unchecked(weights)[0]
    return str(header.get("model", "")) if isinstance(header, dict) else ""
