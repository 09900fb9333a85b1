"""Adding depth maps and a dense cloud to the dataset that `write_dataset` has just written."""

import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mvref.io.colmap.model import ModelFiles, build_model, posed_cameras, write_model
from mvref.io.colmap.model_records import PointRecords
from mvref.io.depth_maps import (
    FLOAT_EDGE,
    PNG,
    find_depth_map,
    list_depth_maps,
    read_depth_map,
    resized,
    suffix_for,
    write_depth_maps,
)
from mvref.io.images.image_set import ImageSet
from mvref.io.ply import write_points
from mvref.io.scene import name_some
from mvref.options import Options
from mvref.photogrammetry.stereo.depth import EDGE, DepthMaps, enlarged, fused
from mvref.resolution import reduced_size
from mvref.threads import Threads

_FEW = 0.05  # of a photo's pixels


def add_depth(folder: Path, options: Options) -> list[str]:
    """Returns sentences. The given points stay with their tracks, and stereo only fills given depth maps."""
    files = ModelFiles(folder / "sparse" / "0", ".bin")
    records = files.records()
    posed = posed_cameras(build_model(records))
    names, cameras = list(posed), list(posed.values())
    seen = {image.name: records.points.observed_by(image) for image in records.images}
    depths = np.concatenate([posed[name].to_camera(seen[name])[:, 2] for name in names])
    if len(names) < 2 or not len(depths):
        return ["Stereo found no depth: it needs two photos, and points that they see."]
    given = [find_depth_map(folder / "depths", name) for name in names]
    nearest, furthest = np.quantile(depths, (0.01, 0.99)) * (0.8, 1.5)
    suffix = "".join(given[0].suffixes) if given[0] else suffix_for(nearest, furthest)
    photos = ImageSet.in_folder(folder / "images", names)
    factors = [int(path.name.partition("_")[2]) for path in folder.glob("images_*")]

    def read(image: int) -> tuple[np.ndarray, np.ndarray | None]:
        return photos.read(names[image], True, 2 * EDGE), photos.opaque(names[image])

    def write(image: int) -> tuple[float, np.ndarray]:
        cells, size = maps.checked(image), cameras[image].camera.size
        if path := given[image]:
            sensor = read_depth_map(path)
        else:
            sensor = np.zeros((size if suffix == PNG else reduced_size(size, FLOAT_EDGE))[::-1], np.float32)
        filled = np.where(sensor > 0, sensor, enlarged(cells, sensor.shape[::-1]))
        write_depth_maps(filled, folder, Path(names[image]).stem + suffix, size, factors, max(filled.shape))
        cells = np.where((coarse := resized(sensor, cells.shape[::-1])) > 0, coarse, cells)
        return float((cells > 0).mean()), maps.samples(image, cells)

    threads = Threads(options.workers, options.progress)
    with threadpool_limits(1, "blas"), tempfile.TemporaryDirectory(dir=folder) as scratch:
        maps = DepthMaps(cameras, [seen[name] for name in names], read, Path(scratch).absolute(), options)
        shares, samples = zip(*threads.map(write, range(len(names)), "Checking depth"), strict=True)
    cloud = PointRecords.without_tracks(*fused(np.concatenate(samples)))
    records.points = records.points.followed_by(cloud)
    write_model(model := build_model(records), files.folder, rigs=False)
    write_points(model, folder / "points.ply", always_single=True)

    list_depth_maps(folder, suffix)
    lines = [f"{np.mean(shares):.0%} of the pixels have a depth, which adds {len(cloud.ids):,} points."]
    if bare := [name for name, share in zip(names, shares, strict=True) if share < _FEW]:
        lines.append(f"Other photos confirm next to no depth in {name_some(bare)}.")
    return lines
