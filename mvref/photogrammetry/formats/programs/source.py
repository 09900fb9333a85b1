"""What the formats of cameras share: how they are recognised, read, and written back."""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import posed_cameras
from mvref.io.scene import name_some
from mvref.photogrammetry.formats.attachments import Attachments
from mvref.photogrammetry.formats.names import Images, ListedPhotos
from mvref.photogrammetry.formats.parsing import has_moved, holds, refusing
from mvref.resolution import Size


class StoredCamera(ABC):
    """One photo's camera in a parsed file, which it reads and changes in place."""

    photo: str  # as the file names it
    place: str  # of the pose, for messages
    calibration: str  # the place of the intrinsics, which photos share if it is the same
    is_in_rig = False

    @abstractmethod
    def pose(self) -> np.ndarray:
        """Camera from world, 3 x 4."""

    @abstractmethod
    def intrinsics(self, photo_size: Callable[[], Size]) -> Camera: ...

    @abstractmethod
    def set_pose(self, posed: PosedCamera) -> None: ...

    @abstractmethod
    def set_intrinsics(self, camera: Camera) -> None: ...


class CameraSource:
    """Cameras as a program stored them. Each format is a subclass, whose constructor reads them."""

    program: ClassVar[str]
    signature: ClassVar[str]  # a pattern in the first bytes of its files
    suffixes: ClassVar[tuple[str, ...]] = ()  # of the files that are looked at in a folder
    copy_suffix: ClassVar[str | None] = None  # of a file that `rewritten` can fill
    held_terms: ClassVar[frozenset[str]] = frozenset({"zoom", "rig"})  # what it could not store anew

    model: pycolmap.Reconstruction
    folder: Path | None = None  # that the names of the model's images are relative to
    is_metric = False  # whether the world is known to be in metres
    is_text, has_rigs = False, True  # how a COLMAP model of these cameras is written

    def __init__(self, path: Path, images: Images = None) -> None:
        """Read what `find` found."""
        self.path, self.files = path, [path]  # all that were read
        self.notes: list[str] = []  # sentences for the summary
        self.times: dict[str, float] = {}  # when photos were taken, in seconds
        self.attachments = Attachments()

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        """The cameras of this format in a file or folder, by their content."""
        files = sorted(path.glob("[!.]*")) if path.is_dir() else [path]
        files = [file for file in files if file == path or file.suffix.lower() in cls.suffixes]
        return [file for file in files if holds(file, cls.signature)]

    def rewritten(self, model: pycolmap.Reconstruction) -> bytes:
        """A copy of the file with the cameras of `model`, and all else as it was."""
        raise NotImplementedError

    def sidecars(self, model: pycolmap.Reconstruction) -> Mapping[str, bytes]:
        """The same for a format with a file for each photo, by relative name."""
        return {}

    def _left_out(self, names: Sequence[str], why: str) -> None:
        self.notes += [f"Left out, as {why}: {name_some(names)}."] if names else []

    def _read(
        self, stored: Sequence[StoredCamera], images: Images, near: Sequence[Path]
    ) -> dict[str, PosedCamera]:
        """The cameras, by the names of their photos, which are found as by `ListedPhotos.search`."""
        photos = ListedPhotos.search(self.path, [entry.photo for entry in stored], images, near)
        self.folder, self._stored = photos.folder, dict(zip(photos.names, stored, strict=True))
        calibrations, self._cameras = {}, dict[str, PosedCamera]()
        for name, entry in self._stored.items():
            if entry.calibration not in calibrations:
                with refusing(entry.calibration):
                    calibrations[entry.calibration] = entry.intrinsics(partial(photos.size, name))
            with refusing(entry.place):
                self._cameras[name] = PosedCamera(calibrations[entry.calibration], entry.pose())
        return self._cameras

    def _update(self, model: pycolmap.Reconstruction) -> None:
        """Change the parsed file where `model` differs. A shared calibration gets its photos' usual one."""
        if any(entry.is_in_rig for entry in self._stored.values()):
            raise InputError(f"{self.path}: rigs are not written back. Give a folder as the output.")
        old, new, users = self._cameras, posed_cameras(model), defaultdict(list)
        for name, entry in self._stored.items():
            users[entry.calibration].append(name)
            if has_moved(old[name], new[name]):
                entry.set_pose(new[name])
        for names in users.values():
            if (camera := Counter(new[n].camera for n in names).most_common(1)[0][0]) != old[names[0]].camera:
                self._stored[names[0]].set_intrinsics(camera)
        self._cameras = new
