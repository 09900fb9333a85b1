"""Rendered scenes on disk in MegaDepth's layout, and training on them with no download."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated

import numpy as np
from PIL import Image

from mvref.geometry.depth import DepthView, depth_at
from mvref.geometry.rendering.scenes import procedural_textures, render_scene
from mvref.io.megadepth.index_writer import IndexEntry, write_depth, write_index
from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.cache import digest
from mvref.training.augmentation import Augmentation
from mvref.training.megadepth import MegaDepthDataModule
from mvref.training.photos import PhotoFolder, find_corners
from mvref.training.samples.sample import photograph

REVISION = 1  # of the scenes; it is part of their keys


@dataclass(kw_only=True, eq=False)
class RenderedDataModule(MegaDepthDataModule):
    """Renders the scenes 0000, 0001 and so on into the cache, and reads them as MegaDepth's."""

    scene_count: Annotated[int, 1, 10_000] = 3
    solids: Annotated[int, 0, 1000] = 0
    textures: str | None = None

    @cached_property
    def _photos(self) -> PhotoFolder | None:
        return None if self.textures is None else PhotoFolder(Path(str(self.textures)).expanduser())

    def check(self) -> None:
        """Nothing need be rendered yet."""

    def fingerprint(self) -> str:
        return digest(self._photos and self._photos.digest)

    def content_digest(self) -> str:
        return ""

    def setup(self, stage: str = "fit") -> None:
        super().setup(stage)
        # The weights must not seem to have seen MegaDepth's scenes of these numbers.
        self.scene_names = {use: [f"rendered/{n}" for n in names] for use, names in self.scene_names.items()}

    def validation_views(self, count: int) -> list[tuple[str, DepthView, DepthView]]:
        return []

    def _find_scenes(self) -> dict[str, tuple[Path, list[Path]]]:
        names = [f"{number:04d}" for number in range(self.scene_count)]
        settings = self.solids, self.views, self.fingerprint()
        makers = {digest(REVISION, name, *settings): partial(self._render, name) for name in names}
        roots = self.cache.fill("rendered", makers, self.num_workers, "Rendering")
        return {n: (root, [root / "scene_info" / f"{n}.npz"]) for n, root in zip(names, roots, strict=True)}

    def _render(self, name: str, root: Path) -> None:
        rng = np.random.default_rng(int(name))
        textures = self._photos.textures(rng, 5) if self._photos else procedural_textures(rng, size=256)
        if self.views is None:
            views = render_scene(textures, rng, 3, (320, 240), solids=self.solids)
        else:  # one capture: the light hardly changes, and each photo has a camera's faults
            solids, viewpoint = int(self.solids * rng.random()), rng.uniform(0.4, 1)
            views = render_scene(textures, rng, self.views, (400, 300), 6, viewpoint, 0.2, solids)
            camera = Augmentation(blur=rng.uniform(0, 1.2), noise=0.015, jpeg=rng.random(), jpeg_quality=75)
            views = [replace(view, image=photograph(view.image, rng, camera, False, False)) for view in views]
        write_scene(root, name, views)


def write_rendered_scene(root: Path, number: int, photos: PhotoFolder) -> str:
    """Add a scene to a dataset, unless it is there. Returns its name, which holds the photos' digest."""
    name, rng = f"rendered_{photos.digest[:6]}_{number:03d}", np.random.default_rng([REVISION, number])
    if not (root / "scene_info" / f"{name}.npz").exists():
        write_scene(root, name, render_scene(photos.textures(rng, 9), rng, 5, solids=10))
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
