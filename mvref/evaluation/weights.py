"""Which weights a run used, and which aligner the setting `refine.weights` belongs to."""

from pathlib import Path
from typing import Any

from mvref.aligners import ALIGNERS, aligner_class, model_names
from mvref.errors import needs_torch
from mvref.evaluation.outcome import Weights
from mvref.io.outputs.cache import file_digest
from mvref.models.sources import OFFICIAL

_SHIPPED = Path(__file__).parents[1] / "pretrained"


def weights_of(role: str, part: Any) -> list[Weights]:
    """Those of a feature, matcher or retrieval: its `weights_files()`, or its settings named `*weights`."""
    given = [Path(str(value)).expanduser() for key, value in vars(part).items() if key.endswith("weights")]
    files = part.weights_files() if hasattr(part, "weights_files") else filter(Path.is_file, given)
    return [identify(role, file, getattr(part, "is_stand_in", False)) for file in files]


def identify(role: str, file: Path, is_stand_in: bool = False) -> Weights:
    """By content. A file with no published hash counts as official only if mvref downloaded it."""
    sha256 = file_digest(file)
    if is_stand_in:
        origin = "stand-in"
    elif role == "aligner":
        origin = "shipped" if sha256 in map(file_digest, _SHIPPED.glob("*.safetensors")) else "given"
    else:
        is_official = any(source.sha256 == sha256 for source in OFFICIAL.values()) or _was_downloaded(file)
        origin = "official" if is_official else "given"
    return Weights(role, file.name, sha256, origin)


def owner_of(weights: str) -> str | None:
    """The aligner of ours that these weights are for."""
    return next((name for name in ALIGNERS if takes(name, weights)), None) if _model_name(weights) else None


def takes(aligner: str, weights: str) -> bool:
    """Whether the aligner has weights, and these are not another model's."""
    kind = aligner_class(aligner)
    if not kind.takes_weights or not model_names(kind):
        return kind.takes_weights
    model = _model_name(weights)
    return model in ("", *model_names(kind)) or (aligner, model) == ("learned", "surfaces")


def _model_name(weights: str) -> str:
    with needs_torch("refine.weights"):
        from mvref.models.storage import read_weights
    header = read_weights(weights)[0]
    return str(header.get("model", "")) if isinstance(header, dict) else ""


def _was_downloaded(file: Path) -> bool:
    if file.name not in OFFICIAL:
        return False
    from mvref.models.weights import cache_folder  # imports torch

    return cache_folder() in file.parent.parents
