"""3D Scanner App's folder, from its export of all data: ARKit's camera in a JSON file for each frame.

Matrices are stored by rows. The pose is camera to world in OpenGL's axes, in metres and with y up. The
intrinsics put the centre of the first pixel at (0, 0), as the projection matrix beside them shows.
Beside `frame_N.json`, `depth_N.png` is in millimetres, and `conf_N.png` is ARKit's confidence: 0, 1 or 2.
"""

from dataclasses import dataclass
from pathlib import Path

from mvref.errors import InputError
from mvref.geometry.cameras import PIXEL_CENTRE, PosedCamera
from mvref.io.colmap.model import model_of
from mvref.io.depth_maps import DepthFile
from mvref.photogrammetry.formats.attachments import Attachments
from mvref.photogrammetry.formats.brown import BrownLens
from mvref.photogrammetry.formats.poses import OPENGL_AXES, from_camera_to_world
from mvref.photogrammetry.formats.programs.source import (
    CameraSource,
    Images,
    PhotoSearch,
    files_holding,
    number,
    numbers,
    read_json,
    refusing,
)

_POSE = "cameraPoseARFrame"
_MAPS = ("depth", "conf")


@dataclass(frozen=True, kw_only=True)
class ScannerApp(CameraSource):
    program = "3D Scanner App"

    frames: list[Path]
    depths: dict[str, DepthFile]

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        """One frame stands for its folder."""
        return [path if path.is_dir() else path.parent] if _frames(path) else []

    @classmethod
    def read(cls, path: Path, images: Images) -> "ScannerApp":
        """The app stores a photo for only some of its frames, and the others are passed over."""
        frames = sorted({*_frames(path), *path.glob("frame_*.json")})
        photos = PhotoSearch(path, [file.stem for file in frames], images)
        cameras, times, depths = {}, {}, {}
        for file, name in zip(frames, photos.names, strict=True):
            if not photos.has(name):
                continue
            keys = content if isinstance(content := read_json(file), dict) else {}
            with refusing(file):
                pose = from_camera_to_world(
                    numbers(keys.get(_POSE), 16, _POSE).reshape(4, 4), _POSE, OPENGL_AXES
                )
                fx, skew, cx, lower, fy, cy, *last = numbers(keys.get("intrinsics"), 9, "intrinsics").tolist()
                if skew or lower or last != [0, 0, 1]:
                    raise ValueError("its intrinsics are not a calibration matrix, stored by rows")
                size = photos.size(name)
                if "projectionMatrix" in keys:  # it tells the size also where the photos were reduced
                    x, y = numbers(keys["projectionMatrix"], 16, "projectionMatrix")[[0, 5]].tolist()
                    size = (round(2 * fx / x), round(2 * fy / y)) if x > 0 and y > 0 else size
                lens = BrownLens(size, (fx, fy), (cx + PIXEL_CENTRE, cy + PIXEL_CENTRE)).camera()
                cameras[name] = PosedCamera(lens, pose)
                if keys.get("time") is not None:
                    times[name] = number(keys["time"], "time")
            depth, confidence = (path / f"{kind}_{file.stem.removeprefix('frame_')}.png" for kind in _MAPS)
            if depth.exists():
                depths[name] = DepthFile(depth, confidence=confidence if confidence.exists() else None)
        if not cameras:
            raise InputError(f"{path}: none of its frames has a photo. Say where they are with --images.")
        model = model_of(cameras)
        return cls(path=path, folder=photos.folder, model=model, times=times, frames=frames, depths=depths)

    def attachments(self) -> Attachments:
        return Attachments(self.folder, depths=self.depths)

    def files(self) -> list[Path]:
        return self.frames


def _frames(path: Path) -> list[Path]:
    return files_holding(path, (".json",), f'"{_POSE}"'.encode())
