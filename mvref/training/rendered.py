"""Rendered scenes on disk in MegaDepth's layout, and training on them with no download."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from PIL import Image

from mvref.geometry.depth import DepthView, depth_at, lift, project
from mvref.io.atomic import atomic_output
from mvref.training.megadepth.data import MegaDepthDataModule
from mvref.training.megadepth.index_writer import IndexEntry, write_index
from mvref.training.megadepth.scenes import COLMAP_SHIFT
from mvref.training.photos import find_corners
from mvref.training.render import procedural_textures, render_scene


class RenderedDataModule(MegaDepthDataModule):
    """Renders the scenes 0000, 0001 and so on into `root` if they are not there, then reads them."""

    def __init__(self, root: str, scene_count: int = 3, **megadepth: Any) -> None:
        super().__init__(root, **megadepth)
        self.scene_count = scene_count

    def check(self) -> None:
        """Nothing need be there yet."""

    def prepare_data(self) -> None:
        for number in range(self.scene_count):
            if not (self.root / "scene_info" / f"{number:04d}.npz").exists():
                rng = np.random.default_rng(number)
                views = render_scene(procedural_textures(rng, size=256), rng, views=3, size=(320, 240))
                write_scene(self.root, f"{number:04d}", views)
        super().prepare_data()


def write_scene(root: Path, name: str, views: Sequence[DepthView]) -> None:
    """Write images, depth maps and the index, in which corners stand for triangulated keypoints."""
    corners = [find_corners(view.image) for view in views]
    world = np.vstack([lift(v, own, depth_at(v.depth, own)) for v, own in zip(views, corners, strict=True)])
    entries = []
    for number, view in enumerate(views):
        image = f"Undistorted_SfM/{name}/images/{number:03d}.png"
        depth = f"phoenix/S6/zl548/MegaDepth_v1/{name}/dense0/depths/{number:03d}.h5"
        with atomic_output(root / image) as draft:
            Image.fromarray(view.image).save(draft)
        with atomic_output(root / depth) as draft, h5py.File(draft, "w") as file:
            file.create_dataset("depth", data=view.depth, compression="gzip", compression_opts=1)
        pixels, depths = project(view, world)
        seen = np.flatnonzero(np.abs(depth_at(view.depth, pixels) / depths - 1) < 1e-3)
        intrinsics = view.intrinsics.copy()
        intrinsics[:2, 2] += COLMAP_SHIFT
        observed = seen, pixels[seen] + COLMAP_SHIFT, depths[seen]
        entries.append(IndexEntry(image, depth, intrinsics, view.cam_from_world, *observed))
    write_index(root / "scene_info" / f"{name}.npz", entries)
