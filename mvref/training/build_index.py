"""Index a scene for training, from an undistorted COLMAP model, its images and their depth maps."""

import argparse
import logging
import os
import sys
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import PIXEL_CENTRE, Camera, PosedCamera
from mvref.io.colmap.model import read_model
from mvref.io.depth_maps import PNG, find_depth_map, read_depth_map, resized
from mvref.io.images.image_set import ImageSet, find_image
from mvref.io.megadepth.index_writer import IndexEntry, write_depth, write_index
from mvref.io.megadepth.scenes import read_depth
from mvref.io.outputs.file import check_file, output_file
from mvref.resolution import Size
from mvref.training.commands import Arguments, exit_code

log = logging.getLogger(__name__)


def main(arguments: Arguments = None) -> int:
    parser = argparse.ArgumentParser("python -m mvref.training.build_index", description=__doc__)
    parser.add_argument("--data-root", type=Path, required=True, help="gets scene_info/SCENE.npz")
    parser.add_argument("--scene", required=True, help="the scene's name")
    parser.add_argument("--model", type=Path, required=True, help="a COLMAP model with pinhole cameras")
    parser.add_argument("--images", type=Path, required=True, help="folder of its images")
    parser.add_argument("--depths", type=Path, required=True, help="an export's, COLMAP's, or STEM.h5")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing index")
    return exit_code(build_index, parser, arguments)


def build_index(
    data_root: Path, scene: str, model: Path, images: Path, depths: Path, overwrite: bool, fit: bool = False
) -> None:
    """Write a scene's index. With `fit`, the images may be smaller copies of the model's."""
    if Path(scene).name != scene or scene.startswith("."):
        raise InputError(f"the scene's name {scene!r} cannot be a file's name")
    output = data_root / "scene_info" / f"{scene}.npz"
    check_file(output, overwrite, keep=Path.is_file)
    reconstruction = read_model(model)
    for camera in reconstruction.cameras.values():
        if camera.params[camera.extra_params_idxs()].any() or not Camera.from_colmap(camera).is_perspective:
            raise InputError(
                f"{model}: camera {camera.camera_id} is {camera.model.name} with distortion; "
                "use the model and images that `colmap image_undistorter` writes"
            )
    registered = sorted((i for i in reconstruction.images.values() if i.has_pose), key=lambda i: i.name)
    files = ImageSet.in_folder(images, [image.name for image in registered])
    entries, converted = [], data_root / "depth_undistorted" / scene
    for image in registered:
        posed = original = PosedCamera.from_colmap(image)
        try:
            size = files.size(image.name)
            if fit:
                posed = replace(posed, camera=posed.camera.resized(size))
            elif size != posed.camera.size:
                raise InputError(f"the sizes differ: camera {posed.camera.size}, image {size}")
            depth = _relative(_depth_file(image, size, depths, converted), data_root)
        except InputError as error:
            log.warning("No training pairs will use %s: %s", image.name, error)
            depth = None
        observed = {point.point3D_id: point.xy for point in image.points2D if point.has_point3D()}
        world = np.reshape([reconstruction.points3D[point].xyz for point in observed], (-1, 3))
        pixels = np.reshape(list(observed.values()), (-1, 2)) - PIXEL_CENTRE
        pixels = original.camera.resize_pixels(pixels, posed.camera.size)
        path = _relative(find_image(images, image.name), data_root)
        entries.append(IndexEntry(path, depth, posed, np.array(list(observed), np.int64), pixels, world))
    if (usable := sum(entry.depth is not None for entry in entries)) < 2:
        raise InputError(f"{depths}: {usable} of the model's {len(entries)} images have depth; it takes two")
    with output_file(output, overwrite, keep=Path.is_file) as draft:
        write_index(draft, entries)
    print(f"{output}: {len(entries)} images, {usable} with depth")


def read_colmap_depth(path: Path) -> np.ndarray:
    """COLMAP's dense format: `width&height&channels&`, then float32 row by row."""
    try:
        width, height, _, data = path.read_bytes().split(b"&", 3)
        return np.fmax(np.frombuffer(data, "<f4").reshape(int(height), int(width)), 0)
    except ValueError as error:
        raise InputError(f"{path}: not a depth map of COLMAP's, or cut short") from error


def _depth_file(image: pycolmap.Image, size: Size, folder: Path, converted: Path) -> Path:
    """The image's depth map as HDF5. One of COLMAP's or of an export is converted, into `converted`."""
    name = PurePosixPath(image.name)
    dense = [folder / f"{name}.{kind}.bin" for kind in ("geometric", "photometric")]
    candidates = [folder / name.with_suffix(".h5"), folder / f"{name.stem}.h5", *dense]
    if (path := next(filter(Path.is_file, candidates), None) or find_depth_map(folder, image.name)) is None:
        raise InputError(f"there is no {candidates[0]}, {name.stem}{PNG} or {dense[0].name}")
    if path.suffix == ".h5":
        read_depth(path, size)
        return path
    # An export's map covers its photo at any resolution.
    depth = read_colmap_depth(path) if path in dense else resized(read_depth_map(path), size)
    if depth.shape[::-1] != size:
        raise InputError(f"the sizes differ: image {size}, depth map {depth.shape[::-1]}")
    write_depth(path := converted / f"{image.image_id}_{name.stem}.h5", depth)
    return path


def _relative(path: Path, root: Path) -> str:
    """The path from the root if it lies within, so that the dataset can be moved."""
    path, root = (Path(os.path.abspath(place)) for place in (path, root))  # noqa: PTH100  (keeps links)
    return (path.relative_to(root) if path.is_relative_to(root) else path).as_posix()


if __name__ == "__main__":
    sys.exit(main())
