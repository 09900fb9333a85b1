"""3D Scanner App's folder, from its export of all data: ARKit's camera in a JSON file for each frame.

Matrices are stored by rows. The pose is camera to world in OpenGL's axes, in metres and with y up. The
intrinsics put the centre of the first pixel at (0, 0), as the projection matrix beside them shows.
Beside `frame_N.json`, `depth_N.png` is in millimetres, and `conf_N.png` is ARKit's confidence: 0, 1 or 2.
"""

from pathlib import Path

from mvref.errors import InputError
from mvref.geometry.cameras import PIXEL_CENTRE, PosedCamera
from mvref.io.colmap.model import model_of
from mvref.io.depth_maps import DepthFile
from mvref.photogrammetry.formats.attachments import Attachments
from mvref.photogrammetry.formats.brown import perspective_camera
from mvref.photogrammetry.formats.names import Images, ListedPhotos
from mvref.photogrammetry.formats.parsing import (
    OPENGL_AXES,
    from_camera_to_world,
    numbers,
    read_json,
    refusing,
)
from mvref.photogrammetry.formats.programs.source import CameraSource

_POSE = "cameraPoseARFrame"


class ScannerApp(CameraSource):
    program, signature, suffixes, is_metric = "3D Scanner App", f'"{_POSE}"', (".json",), True

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        """One frame stands for its folder."""
        return [path if path.is_dir() else path.parent] if super().find(path) else []

    def __init__(self, path: Path, images: Images = None) -> None:
        """The app stores a photo for only some of its frames, and the others are passed over."""
        super().__init__(path)
        self.files = sorted({*super().find(path), *path.glob("frame_*.json")})
        photos = ListedPhotos.search(path, [file.stem for file in self.files], images)
        cameras, depths = {}, {}
        for file, name in zip(self.files, photos.names, strict=True):
            if not photos.has(name):
                continue
            keys = content if isinstance(content := read_json(file), dict) else {}
            with refusing(file):
                pose = from_camera_to_world(numbers(keys.get(_POSE), _POSE, 4, 4), _POSE, OPENGL_AXES)
                fx, skew, cx, lower, fy, cy, *last = numbers(keys.get("intrinsics"), "intrinsics", 9).tolist()
                if skew or lower or last != [0, 0, 1]:
                    raise ValueError("its intrinsics are not a calibration matrix, stored by rows")
                size = photos.size(name)
                if "projectionMatrix" in keys:  # it tells the size also where the photos were reduced
                    x, y = numbers(keys["projectionMatrix"], "projectionMatrix", 16)[[0, 5]].tolist()
                    size = (round(2 * fx / x), round(2 * fy / y)) if x > 0 and y > 0 else size
                values = {"fx": fx, "fy": fy, "cx": cx + PIXEL_CENTRE, "cy": cy + PIXEL_CENTRE}
                cameras[name] = PosedCamera(perspective_camera(size, values), pose)
                if keys.get("time") is not None:
                    self.times[name] = float(numbers(keys["time"], "time"))
            frame = file.stem.removeprefix("frame_")
            depth, confidence = path / f"depth_{frame}.png", path / f"conf_{frame}.png"
            if depth.exists():
                depths[name] = DepthFile(depth, confidence=confidence if confidence.exists() else None)
        if not cameras:
            raise InputError(f"{path}: none of its frames has a photo. Say where they are with --images.")
        self.folder, self.model = photos.folder, model_of(cameras)
        self.attachments = Attachments(depths=depths)
