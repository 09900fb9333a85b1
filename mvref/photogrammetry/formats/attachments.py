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

from mvref.errors import InputError
from mvref.io.depth_maps import DepthFile
from mvref.io.text import read_text
from mvref.photogrammetry.formats.names import matched_photos, relative_path

VERSION = 1
_FORMAT = "mvref photos"


@dataclass(frozen=True)
class Attachments:
    folder: Path | None = None  # of the photos
    masks: Mapping[str, Path] = field(default_factory=dict)  # by the photos' names, as the depths are
    depths: Mapping[str, DepthFile] = field(default_factory=dict)
    splits: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the names in train, val and test

    def filled_from(self, other: "Attachments") -> "Attachments":
        """With each part that it lacks taken from `other`."""
        return Attachments(**{key: value or getattr(other, key) for key, value in vars(self).items()})

    def for_photos(self, photos: Collection[str], where: Path) -> "Attachments":
        """Under the names of `photos`, which may have more or fewer folders. Other photos' are dropped."""
        listed = {*self.masks, *self.depths, *(name for names in self.splits.values() for name in names)}
        new = matched_photos(sorted(listed), photos, str(where))
        return Attachments(
            self.folder,
            {new[name]: path for name, path in self.masks.items() if name in new},
            {new[name]: depth for name, depth in self.depths.items() if name in new},
            {split: [new[name] for name in names if name in new] for split, names in self.splits.items()},
        )

    def text(self, file: Path) -> str:
        """The content for that place."""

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
    """In a model's folder, or beside its one file."""
    return model / "photos.json" if is_folder else model.with_name(f"{model.stem}_photos.json")


def read_attachments(path: Path) -> Attachments:
    """There are none without a file of this format."""
    if not is_our_attachments(path):
        return Attachments()

    def file(spelling: str) -> Path:
        return Path(os.path.normpath(path.parent.resolve() / spelling))

    try:
        if (content := json.loads(read_text(path)))["version"] != VERSION:
            raise ValueError(f"it has version {content['version']!r}, which needs a newer mvref")
        return Attachments(
            content["images"] and file(content["images"]),
            {name: file(mask) for name, mask in content["masks"].items()},
            {
                name: DepthFile(file(d["path"]), float(d["unit"]), d["confidence"] and file(d["confidence"]))
                for name, d in content["depths"].items()
            },
            {split: [*map(str, names)] for split, names in content["splits"].items()},
        )
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: cannot read where the photos are ({error}); remove the file") from error


def is_our_attachments(path: Path) -> bool:
    """Whether a file of that name is this format, even if it is damaged."""
    return path.is_file() and f'"{_FORMAT}"' in read_text(path)
