"""Scenes: a folder of photos, perhaps with ground-truth cameras and a laser scan."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from mvref.errors import InputError
from mvref.evaluation.datasets.layouts import LAYOUTS, is_rotation, read_numbers, subfolders
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import find_model
from mvref.io.images.image_set import EXTENSIONS, ImageSet, list_images
from mvref.io.scene import name_some

CALIBRATION = "dslr_calibration_undistorted"
TRUTH = "truth"
SCAN = "dslr_scan_eval/scan_alignment.mlp"
ETH3D_GROUPS = {
    "Indoors": ("delivery_area", "kicker", "office", "pipes", "relief", "relief_2", "terrains"),
    "Outdoors": ("courtyard", "electro", "facade", "meadow", "playground", "terrace"),
}
# The paper's sets of the Local Feature Evaluation benchmark, with their numbers of images.
_LFE_SIZES = {"fountain": 11, "herz": 8, "madrid": 1344, "gendarmenmarkt": 1463, "tower": 1576}
_PAPER_EDGE = 1600  # to which it reduces them


@dataclass(frozen=True)
class Scene:
    name: str
    folder: Path
    image_dir: Path
    images: ImageSet
    cameras: dict[str, PosedCamera]  # the ground truth; empty if there is none
    scan: Path | None
    skipped: dict[str, str]  # unreadable images that were left out, and why
    point_ids: dict[str, np.ndarray]  # of the true points that each image sees

    @property
    def names(self) -> list[str]:
        return list(self.images.sources)

    @property
    def published_as(self) -> str | None:
        """Its name, unless it has other images than the benchmark's scene of that name, or smaller ones."""
        count = next((n for start, n in _LFE_SIZES.items() if self.name.lower().startswith(start)), None)
        is_whole = len(self.names) == count or ((self.folder / CALIBRATION).is_dir() and not self.skipped)
        is_large = any(max(self.images.size(name)) >= _PAPER_EDGE for name in self.names)
        return self.name if is_whole and is_large else None


def find_scenes(root: Path) -> list[Path]:
    """`root` if it is a scene, and else the scenes in it."""
    for is_scene in (_has_layout, _has_photos):
        if root.is_dir() and is_scene(root):
            return [root]
        if any(map(is_scene, subfolders(root))):
            return [folder for folder in subfolders(root) if _has_layout(folder) or _has_photos(folder)]
    return []


def _has_layout(folder: Path) -> bool:
    return (folder / "images").is_dir() or (folder / CALIBRATION).is_dir()


def _has_photos(folder: Path) -> bool:
    return any(path.suffix.lower() in EXTENSIONS and path.name[0] != "." for path in folder.iterdir())


def read_scene(folder: Path, needs_cameras: bool = False, skip_unreadable: bool = False) -> Scene:
    image_dir = folder / "images" if _has_layout(folder) else folder
    names = list_images(image_dir)
    if (folder / CALIBRATION).is_dir():
        cameras, point_ids = read_model_cameras(folder / CALIBRATION)
        names = sorted(cameras)
    elif (folder / TRUTH).is_dir():
        cameras, point_ids = read_model_cameras(folder / TRUTH)
        if cameras.keys().isdisjoint(names):
            raise InputError(f"{folder / TRUTH}: none of its images is in {image_dir}: {name_some(cameras)}")
    else:
        files = [(n, place / f"{n}.camera") for n in names for place in (image_dir, folder / "cameras")]
        cameras, point_ids = {name: read_camera_file(path) for name, path in files if path.exists()}, {}
    if needs_cameras and not cameras:
        raise InputError(f"{folder} has no ground-truth cameras. The layout is:\n{LAYOUTS['eth3d']}")
    if needs_cameras and (lacking := [name for name in names if name not in cameras]):
        raise InputError(f"{folder} has no ground-truth camera for {name_some(lacking)}")

    skipped = ImageSet.in_folder(image_dir, names).unreadable(names)
    if skipped and not skip_unreadable:
        causes = name_some(f"{name}: {cause}" for name, cause in skipped.items())
        raise InputError(f"{image_dir}: {causes}. refine.skip_unreadable=true leaves such images out")
    images = ImageSet.in_folder(image_dir, (name for name in names if name not in skipped))
    if len(images.sources) < 2:
        raise InputError(f"{image_dir}: a scene needs two images or more, and this has {len(images.sources)}")
    cameras = {name: camera for name, camera in cameras.items() if name in images.sources}
    for name, posed in cameras.items():
        if images.size(name) != posed.camera.size:
            found, stated = ("{} x {}".format(*size) for size in (images.size(name), posed.camera.size))
            raise InputError(f"{image_dir / name} is {found}, but its camera is {stated}")
    scan = folder / SCAN if (folder / SCAN).parent.is_dir() else None
    return Scene(folder.name, folder, image_dir, images, cameras, scan, skipped, point_ids)


def read_camera_file(path: Path) -> PosedCamera:
    """A `.camera` file of Strecha et al. (CVPR 2008): K, three zeros, a rotation, the centre, the size."""
    values = read_numbers(path, "a camera", 26)
    if not is_rotation(world_from_cam := values[12:21].reshape(3, 3)):
        raise InputError(f"{path}: not a camera: rows 5 to 7 are not a rotation")
    rotation = Rotation.from_matrix(world_from_cam.T).as_matrix()  # the files round it to six digits
    camera = Camera.from_matrix(values[:9].reshape(3, 3), (int(values[24]), int(values[25])))
    return PosedCamera(camera, np.column_stack([rotation, -rotation @ values[21:24]]))


def read_model_cameras(folder: Path) -> tuple[dict[str, PosedCamera], dict[str, np.ndarray]]:
    """By image name: its camera, and the ids of the points that it sees."""
    records = find_model(folder).records()
    images = records.images
    return (
        {image.name: PosedCamera(records.cameras[image.camera_id], image.cam_from_world) for image in images},
        {image.name: image.point_ids[image.point_ids >= 0] for image in images},
    )
