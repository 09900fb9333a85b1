"""Rendered scenes on disk in MegaDepth's layout, and training on them with no download."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mvref.errors import InputError
from mvref.geometry.depth import DepthView, depth_at
from mvref.geometry.rendering.scenes import procedural_textures, render_scene
from mvref.io.images.image_set import list_images, read_image
from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.cache import digest
from mvref.resolution import reduce_image
from mvref.training.augmentation import Augmentation, check_range
from mvref.training.megadepth.data import MegaDepthDataModule
from mvref.training.megadepth.index_writer import IndexEntry, write_depth, write_index
from mvref.training.photos import find_corners, photos_digest
from mvref.training.samples.appearance import photograph

REVISION = 1  # of the scenes; it is part of their keys


class RenderedDataModule(MegaDepthDataModule):
    """Renders the scenes 0000, 0001 and so on into the cache, and reads them as MegaDepth's."""

    def __init__(
        self, root: str, scene_count: int = 3, solids: int = 0, textures: str | None = None, **megadepth: Any
    ) -> None:
        check_range("data.scene_count", scene_count, 1, 10_000, whole=True)
        check_range("data.solids", solids, 0, 1000, whole=True)
        super().__init__(root, **megadepth)
        self.scene_count, self.solids = scene_count, solids
        self.textures = None if textures is None else Path(str(textures)).expanduser()

    def check(self) -> None:
        """Nothing need be rendered yet."""

    def fingerprint(self) -> str:
        return digest(self.textures and photos_digest(self.textures, texture_names(self.textures)))

    def setup(self, stage: str = "fit") -> None:
        super().setup(stage)
        # The weights must not seem to have seen MegaDepth's scenes of these numbers.
        self.scene_names = {use: [f"rendered/{n}" for n in names] for use, names in self.scene_names.items()}

    def validation_views(self, count: int) -> list[tuple[str, DepthView, DepthView]]:
        return []

    def _find_scenes(self) -> dict[str, tuple[Path, list[Path]]]:
        textures = self.fingerprint()
        names = [f"{number:04d}" for number in range(self.scene_count)]
        makers = {
            digest(REVISION, n, self.solids, self.views, textures): partial(self._render, n) for n in names
        }
        roots = self.cache.fill("rendered", makers, self.num_workers, "Rendering")
        return {n: (root, [root / "scene_info" / f"{n}.npz"]) for n, root in zip(names, roots, strict=True)}

    def _render(self, name: str, root: Path) -> None:
        rng = np.random.default_rng(int(name))
        textures = (
            procedural_textures(rng, size=256) if self.textures is None else draw_textures(self.textures, rng)
        )
        if self.views is None:
            views = render_scene(textures, rng, 3, (320, 240), solids=self.solids)
        else:  # one capture: the light hardly changes, and each photo has a camera's faults
            solids, viewpoint = int(self.solids * rng.random()), rng.uniform(0.4, 1)
            views = render_scene(textures, rng, self.views, (400, 300), 6, viewpoint, 0.2, solids)
            camera = Augmentation(blur=rng.uniform(0, 1.2), noise=0.015, jpeg=rng.random(), jpeg_quality=75)
            views = [replace(view, image=photograph(view.image, rng, camera, False, False)) for view in views]
        write_scene(root, name, views)


def texture_names(folder: Path) -> list[str]:
    if not folder.is_dir() or not (names := list_images(folder)):
        raise InputError(f"{folder}: there are no photos here, to take as textures")
    return names


def draw_textures(folder: Path, rng: np.random.Generator, count: int = 5) -> list[np.ndarray]:
    names = rng.choice(texture_names(folder), count)
    return [reduce_image(read_image(folder / name, color=True), 768) for name in names]


def write_rendered_scene(root: Path, number: int, textures: Path, key: str) -> str:
    """Add a scene to a dataset, unless it is there. Returns its name, which holds the textures' `key`."""
    name, rng = f"rendered_{key[:6]}_{number:03d}", np.random.default_rng([REVISION, number])
    if not (root / "scene_info" / f"{name}.npz").exists():
        write_scene(root, name, render_scene(draw_textures(textures, rng, 9), rng, 5, solids=10))
    return name


def write_scene(root: Path, name: str, views: Sequence[DepthView]) -> None:
    """Write images, depth maps and the index, in which corners stand for triangulated keypoints."""
    world = np.vstack([view.lift(find_corners(view.image)) for view in views])
    entries = []
    for number, view in enumerate(views):
        image = f"Undistorted_SfM/{name}/images/{number:03d}.png"
        depth = f"phoenix/S6/zl548/MegaDepth_v1/{name}/dense0/depths/{number:03d}.h5"
        with atomic_output(root / image) as draft:
            Image.fromarray(view.image).save(draft)
        write_depth(root / depth, view.depth)
        pixels, depths = view.project(world)
        seen = np.flatnonzero(np.abs(depth_at(view.depth, pixels) / depths - 1) < 1e-3)
        entries.append(IndexEntry(image, depth, view.camera, seen, pixels[seen], world[seen]))
    write_index(root / "scene_info" / f"{name}.npz", entries)
