"""The paper's training data: MegaDepth, or any scenes indexed like it."""

import logging
import zlib
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest
from mvref.io.atomic import atomic_output
from mvref.training.augmentation import check_range
from mvref.training.megadepth.layouts import EXPECTED, find_indices
from mvref.training.megadepth.pairs import draw_pairs
from mvref.training.megadepth.scenes import DepthScene, read_scene
from mvref.training.samples import store
from mvref.training.samples.data import PairDataModule
from mvref.training.samples.dataset import Split

log = logging.getLogger(__name__)

NAMED_FILES = 5  # of each scene's missing files; a list in the cache has them all


class MegaDepthDataModule(PairDataModule):
    def __init__(
        self,
        root: str,
        index_dir: str | None = None,
        scenes: Sequence[str] | None = None,
        excluded_scenes: Sequence[str] = (),
        validation_scenes: Sequence[str] = (),
        pairs_per_scene: int = 100,
        stored_pairs: int = 3500,
        validation_pairs_per_scene: int = 500,
        min_overlap: float = 0.1,
        depth_tolerance: float = 1e-2,
        relative_depth: bool = False,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        check_range("data.pairs_per_scene", pairs_per_scene, 1, whole=True)
        check_range("data.stored_pairs", stored_pairs, 1, whole=True)
        check_range("data.validation_pairs_per_scene", validation_pairs_per_scene, 1, whole=True)
        check_range("data.min_overlap", min_overlap, 0, 1)
        check_range("data.depth_tolerance", depth_tolerance, 0)
        self.root = Path(str(root)).expanduser()
        self.index_dir = None if index_dir is None else Path(str(index_dir)).expanduser()
        self.wanted = None if scenes is None else _names(scenes)
        self.excluded, self.held_out = _names(excluded_scenes), _names(validation_scenes)
        self.pairs_per_scene, self.stored_pairs = pairs_per_scene, stored_pairs
        self.validation_pairs_per_scene = validation_pairs_per_scene
        self.min_overlap, self.depth_test = min_overlap, DepthTest(depth_tolerance, relative_depth)

    def check(self) -> None:
        find_indices(self.root, self.index_dir)

    def prepare_data(self) -> None:
        self._report_missing()
        jobs: dict[Path, Any] = {path: partial(self._write, name) for name, path in self._stores.items()}
        store.build_missing(jobs, self.num_workers, "Cutting patches")

    def splits(self) -> tuple[Split, Split]:
        opened = {name: store.PairStore(path) for name, path in self._stores.items()}
        if barren := [name for name, pairs in opened.items() if not len(pairs)]:
            log.warning("Scenes with no pair of points that passes the depth test: %s", " ".join(barren))
        training = [pairs for name, pairs in opened.items() if len(pairs) and name not in self.held_out]
        validation = [pairs for name, pairs in opened.items() if len(pairs) and name in self.held_out]
        if not training:
            raise InputError(self._nothing_to_train_on(bool(validation), bool(barren)))
        log.info("Scenes: %d for training, %d for validation", len(training), len(validation))
        return (
            Split(training, len(training) * self.pairs_per_scene),
            Split(validation, len(validation) * self.validation_pairs_per_scene),
        )

    def _nothing_to_train_on(self, has_validation: bool, has_barren: bool) -> str:
        start = f"{self.root}: no scene to train on"
        if has_barren:
            return f"{start}; see the warnings, or loosen data.min_overlap and data.depth_tolerance"
        if has_validation:
            return f"{start}: those present are for validation. 'data.validation_scenes=[]' trains on them"
        return f"{start}: all are excluded, or lack their images or depth maps.\n{EXPECTED}"

    @cached_property
    def _indices(self) -> dict[str, list[Path]]:
        return {
            name: files
            for name, files in find_indices(self.root, self.index_dir).items()
            if name in self.held_out or (name not in self.excluded and name in (self.wanted or [name]))
        }

    @cached_property
    def _scenes(self) -> list[DepthScene]:
        return [read_scene(self.root, name, files) for name, files in self._indices.items()]

    @cached_property
    def _stores(self) -> dict[str, Path]:
        paths = {}
        for scene in self._scenes:
            if len(scene.frames) >= 2:
                files = [file for frame in scene.frames.values() for file in (frame.image, frame.depth)]
                stamps = store.stamps([*self._indices[scene.name], *files])
                settings = self._count(scene.name), self.min_overlap, self.depth_test, self.patch_size
                paths[scene.name] = store.cache_path(self.cache_dir, scene.name, stamps, settings)
        return paths

    def _count(self, name: str) -> int:
        return self.validation_pairs_per_scene if name in self.held_out else self.stored_pairs

    def _write(self, name: str, path: Path) -> None:
        scene = read_scene(self.root, name, self._indices[name], self.min_overlap)
        rng = np.random.default_rng(zlib.crc32(name.encode()))  # not the run's seed, so that runs share it
        pairs = draw_pairs(scene, self._count(name), self.depth_test, self.patch_size, rng)
        store.write_pairs(path, pairs, self._count(name), self.patch_size)

    def _report_missing(self) -> None:
        listed = {*(self.wanted or ()), *self.held_out, *self._indices} - set(self.excluded)
        if absent := sorted(listed - set(self._stores)):
            log.warning("%d listed scenes were not downloaded: %s", len(absent), " ".join(absent))
        for scene in self._scenes:
            if files := list(scene.missing.values()):
                log.warning(
                    "Scene %s lacks the image or depth map of %d of its %d views: %s%s",
                    *(scene.name, len(files), len(files) + len(scene.frames)),
                    *(", ".join(files[:NAMED_FILES]), self._list_all(scene.name, files)),
                )

    def _list_all(self, scene: str, files: list[str]) -> str:
        if len(files) <= NAMED_FILES:
            return ""
        path = self.cache_dir / f"{scene}-missing.txt"
        with atomic_output(path) as draft:
            draft.write_text("".join(f"{file}\n" for file in files), encoding="utf-8")
        return f", and the others in {path}"


def _names(scenes: Sequence[str] | str | int) -> list[str]:
    """Hydra turns 1589 into a number, and 0000 into 0."""
    listed = [scenes] if isinstance(scenes, str | int) else scenes
    return [f"{scene:04d}" if isinstance(scene, int) else str(scene) for scene in listed]
