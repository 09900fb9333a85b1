"""Scenes: a folder of photos, perhaps with reference cameras and a laser scan."""

from dataclasses import dataclass
from pathlib import Path

from mvref.errors import InputError
from mvref.evaluation.datasets.cameras import KnownCamera, read_surveyed_camera, read_text_model
from mvref.evaluation.datasets.layouts import LAYOUTS, subfolders
from mvref.io.images.image_set import EXTENSIONS, ImageSet, list_images

CALIBRATION = "dslr_calibration_undistorted"
SCAN = "dslr_scan_eval/scan_alignment.mlp"
ETH3D_GROUPS = {
    "Indoors": ("delivery_area", "kicker", "office", "pipes", "relief", "relief_2", "terrains"),
    "Outdoors": ("courtyard", "electro", "facade", "meadow", "playground", "terrace"),
}


@dataclass(frozen=True)
class Scene:
    name: str
    folder: Path
    image_dir: Path
    images: ImageSet
    cameras: dict[str, KnownCamera]  # empty if there is no reference
    scan: Path | None
    skipped: dict[str, str]  # unreadable images that were left out, and why

    @property
    def names(self) -> list[str]:
        return list(self.images.sources)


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
        cameras = read_text_model(folder / CALIBRATION)
        names = sorted(cameras)
    else:
        files = [
            (name, place / f"{name}.camera") for name in names for place in (image_dir, folder / "cameras")
        ]
        cameras = {name: read_surveyed_camera(path) for name, path in files if path.exists()}
    if needs_cameras and not cameras:
        raise InputError(f"{folder} has no reference cameras. The layout is:\n{LAYOUTS['eth3d']}")
    if needs_cameras and (lacking := [name for name in names if name not in cameras]):
        raise InputError(f"{folder / 'cameras'} has no .camera file for {', '.join(lacking)}")

    skipped = ImageSet.in_folder(image_dir, names).unreadable(names)
    if skipped and not skip_unreadable:
        causes = "; ".join(f"{name}: {cause}" for name, cause in skipped.items())
        raise InputError(f"{image_dir}: {causes}. refine.skip_unreadable=true leaves such images out")
    images = ImageSet.in_folder(image_dir, (name for name in names if name not in skipped))
    if len(images.sources) < 2:
        raise InputError(f"{image_dir}: a scene needs two images or more, and this has {len(images.sources)}")
    cameras = {name: camera for name, camera in cameras.items() if name not in skipped}
    for name, camera in cameras.items():
        if images.size(name) != camera.intrinsics.size:
            found, stated = ("{} x {}".format(*size) for size in (images.size(name), camera.intrinsics.size))
            raise InputError(f"{image_dir / name} is {found}, but its camera is {stated}")
    scan = folder / SCAN if (folder / SCAN).parent.is_dir() else None
    return Scene(folder.name, folder, image_dir, images, cameras, scan, skipped)
