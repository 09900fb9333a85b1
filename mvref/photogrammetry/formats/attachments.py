"""What belongs to a model's photos besides their cameras, and the file in which a model remembers it.

    {"format": "mvref photos", "version": 1, "images": "../images", "masks": {"a.jpg": "../masks/a.png"},
     "depths": {"a.jpg": {"path": "../depth/a.png", "unit": 0.001, "confidence": null}},
     "splits": {"train": ["a.jpg"]}}

Paths are relative to the file.
"""

import json
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mvref.io.depth_maps import DepthFile
from mvref.io.text import read_text
from mvref.photogrammetry.formats.names import matched_photos, relative_path
from mvref.photogrammetry.formats.parsing import Json, companion, holds, parse_versioned

VERSION = 1
_FORMAT = "mvref photos"


@dataclass(frozen=True)
class Attachments:
    folder: Path | None = None  # of the photos
    masks: Mapping[str, Path] = field(default_factory=dict)  # by the photos' names, as the depths are
    depths: Mapping[str, DepthFile] = field(default_factory=dict)
    splits: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the names in train, val and test

    def filled_from(self, other: "Attachments") -> "Attachments":
        """A copy with each part that it lacks taken from `other`."""
        return Attachments(**{key: value or getattr(other, key) for key, value in vars(self).items()})

    def for_photos(self, photos: Collection[str], where: Path) -> "Attachments":
        """The attachments of `photos`, under their names, which may have more or fewer folders."""
        listed = {*self.masks, *self.depths, *(name for names in self.splits.values() for name in names)}
        new = matched_photos(sorted(listed), photos, str(where))
        return Attachments(
            self.folder,
            {new[name]: path for name, path in self.masks.items() if name in new},
            {new[name]: depth for name, depth in self.depths.items() if name in new},
            {split: [new[name] for name in names if name in new] for split, names in self.splits.items()},
        )

    def text(self, file: Path) -> str:
        """The content of a file at that path."""

        def spelt(path: Path | None) -> str | None:
            return None if path is None else relative_path(path, file)

        depths = {
            name: {"path": spelt(path), "unit": unit, "confidence": spelt(confidence)}
            for name, (path, unit, confidence) in self.depths.items()
        }
        masks = {name: spelt(path) for name, path in self.masks.items()}
        content = {"images": spelt(self.folder), "masks": masks, "depths": depths, "splits": self.splits}
        return json.dumps({"format": _FORMAT, "version": VERSION} | content, indent=1) + "\n"


def attachments_path(model: Path, is_folder: bool) -> Path:
    return companion(model, is_folder, "photos.json")


def read_attachments(path: Path) -> Attachments:
    """What the file remembers. There is nothing without a file of this format."""

    def file(spelling: Any) -> Any:
        return spelling and Path(os.path.normpath(path.parent.resolve() / spelling))

    def parse(content: Json) -> Attachments:
        depths = content["depths"].items()
        return Attachments(
            file(content["images"]),
            {name: file(mask) for name, mask in content["masks"].items()},
            {name: DepthFile(file(d["path"]), float(d["unit"]), file(d["confidence"])) for name, d in depths},
            {split: [*map(str, names)] for split, names in content["splits"].items()},
        )

    is_there = is_our_attachments(path)
    return parse_versioned(read_text(path), path, VERSION, parse) if is_there else Attachments()


def is_our_attachments(path: Path) -> bool:
    """Whether a file of that name is this format, even if it is damaged."""
    return holds(path, f'"{_FORMAT}"', -1)
