"""What every reader hands to the pipeline."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from mvref.errors import InputError
from mvref.graph import Pair, matched_names


@dataclass(frozen=True)
class MatchedKeypoints:
    """Checked arrays. The centre of an image's first pixel is (0, 0)."""

    keypoints: dict[str, np.ndarray]  # (N, 2) float32 or float64
    matches: dict[Pair, np.ndarray]  # (M, 2) int32, in range
    scores: dict[Pair, np.ndarray] = field(default_factory=dict)  # (M,), for the pairs that have them
    shapes: dict[str, np.ndarray] = field(default_factory=dict)  # (N, 2, 2), for the images that have them

    def matched_names(self) -> list[str]:
        return matched_names(self.matches)


def checked_indices(
    rows: np.ndarray, pair: Pair, keypoints: Mapping[str, np.ndarray], where: str
) -> np.ndarray:
    """The whole numbers `rows`, (M, 2), as int32. Compiled code trusts that this check was made."""
    for name, column in zip(pair, rows.T, strict=True):
        count = len(keypoints[name])
        for index in column[(column < 0) | (column >= count)][:1]:
            raise InputError(f"{where}: index {int(index)} is out of range, as {name} has {count} keypoints")
    return rows.astype(np.int32)


def similarity_shapes(scales: np.ndarray, radians: np.ndarray) -> np.ndarray:
    """(N, 2, 2) shapes from radii, and from angles measured from x towards y."""
    with np.errstate(all="ignore"):
        cos, sin = scales * np.cos(radians), scales * np.sin(radians)
        return np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2).astype(np.float32)


def informative(shapes: np.ndarray) -> bool:
    """Whether shapes differ. Detectors that have none fill the columns with one constant."""
    return bool((shapes != shapes[:1]).any())


def name_some(items: Iterable[str], most: int = 5) -> str:
    items = list(items)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def list_causes(causes: Mapping[str, str], most: int = 10) -> str:
    """An indented line for each of the first names, to follow a colon."""
    lines = [f"{name}: {cause}" for name, cause in causes.items()]
    rest = [f"and {len(lines) - most:,} more"] if len(lines) > most else []
    return "".join(f"\n  {line}" for line in (*lines[:most], *rest))
