"""The paper's training data: MegaDepth, or any scenes indexed like it."""

import logging
import zlib
from collections.abc import Iterable, Mapping, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest
from mvref.io.megadepth.layouts import (
    EXPECTED,
    downloaded_scenes,
    find_indices,
    scene_name,
    without_overlap,
)
from mvref.io.megadepth.scenes import Frame, read_scene
from mvref.io.outputs.atomic import atomic_output
from mvref.training.augmentation import check_range
from mvref.training.megadepth.inventory import Inventory, take_inventory
from mvref.training.megadepth.pairs import SceneReader, draw_pairs
from mvref.training.samples import cache, store
from mvref.training.samples.data import PairDataModule
from mvref.training.samples.dataset import PairDataset, Split
from mvref.training.samples.views import ViewDataset

log = logging.getLogger(__name__)

NAMED_FILES = 5  # of each scene's missing files; a list in the cache has them all
INVENTORY_THREADS = 16  # they wait for the file system, not for a core

Samples = TypeVar("Samples", bound=Sized)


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
        views: int | None = None,
        patches: int = 128,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        check_range("data.pairs_per_scene", pairs_per_scene, 1, whole=True)
        check_range("data.stored_pairs", stored_pairs, 1, whole=True)
        check_range("data.validation_pairs_per_scene", validation_pairs_per_scene, 1, whole=True)
        check_range("data.min_overlap", min_overlap, 0, 1)
        check_range("data.depth_tolerance", depth_tolerance, 0)
        check_range("data.views", 2 if views is None else views, 2, 32, whole=True)
        check_range("data.patches", patches, 16, whole=True)
        self.views, self.patches = views, patches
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
        writers = {path: partial(self._write, name) for name, path in self._stores.items()}
        cache.build_missing({} if self.views else writers, self.num_workers, "Cutting patches")

    def datasets(self) -> Iterable[PairDataset | ViewDataset]:
        if self.views is None:
            return super().datasets()
        groups = self.from_first_process(lambda: {name: self._groups(name) for name in self._stores})
        counts = self.pairs_per_scene, self.validation_pairs_per_scene
        return [
            ViewDataset(scenes, len(scenes) * counts[part], self.views, self.patches, (self.seed, part))
            for part, scenes in enumerate(self._by_use(groups))
        ]

    def _groups(self, name: str) -> list[list[Frame]]:
        scene = read_scene(self.root, name, self._indices[name], self.min_overlap)
        return scene.groups(
            self.views or 2, self._count(name), np.random.default_rng(zlib.crc32(name.encode()))
        )

    def splits(self) -> tuple[Split, Split]:
        files = self.from_first_process(lambda: {name: path.name for name, path in self._stores.items()})
        opened = {name: store.PairStore(self.cache_dir / file) for name, file in files.items()}
        for name, pairs in opened.items():
            if pairs.skipped:
                log.warning(
                    "Scene %s goes on without %d of its views:\n  %s",
                    *(name, len(pairs.skipped), "\n  ".join(pairs.skipped)),
                )
        training, validation = self._by_use(opened)
        return (
            Split(training, len(training) * self.pairs_per_scene),
            Split(validation, len(validation) * self.validation_pairs_per_scene),
        )

    def _by_use(self, opened: Mapping[str, Samples]) -> tuple[list[Samples], list[Samples]]:
        """Those of the scenes for training, and for validation."""
        if barren := [name for name, pairs in opened.items() if not len(pairs)]:
            log.warning("Scenes with no pair of points that passes the depth test: %s", " ".join(barren))
        self.scene_names = {  # for the weights to record
            "training": [name for name in opened if name not in barren and name not in self.held_out],
            "validation": [name for name in opened if name not in barren and name in self.held_out],
        }
        training, validation = ([opened[name] for name in names] for names in self.scene_names.values())
        if not training:
            raise InputError(self._nothing_to_train_on(bool(validation), bool(barren)))
        log.info("Scenes: %d for training, %d for validation", len(training), len(validation))
        if not validation:
            log.warning(
                "There is no validation scene, so this run has no val/epe and no best.ckpt: %s",
                f"none of data.validation_scenes ({' '.join(self.held_out)}) is usable here"
                if self.held_out
                else "data.validation_scenes is empty",
            )
        return training, validation

    def _nothing_to_train_on(self, has_validation: bool, has_barren: bool) -> str:
        start = f"{self.root}: no scene to train on"
        if has_barren:
            return f"{start}; see the warnings, or loosen data.min_overlap and data.depth_tolerance"
        if has_validation:
            return f"{start}: those present are for validation. 'data.validation_scenes=[]' trains on them"
        return f"{start}: all are excluded, or lack their images or depth maps.\n{EXPECTED}"

    def _is_chosen(self, name: str) -> bool:
        if name in self.held_out:
            return True
        return name not in self.excluded and (not self.wanted or name in self.wanted)

    @cached_property
    def _indices(self) -> dict[str, list[Path]]:
        found = find_indices(self.root, self.index_dir)
        return {name: files for name, files in found.items() if self._is_chosen(name)}

    @cached_property
    def _inventories(self) -> dict[str, Inventory]:
        log.info("Looking for the files of %d scenes in %s", len(self._indices), self.root)
        pool = ThreadPoolExecutor(INVENTORY_THREADS)
        try:
            found = pool.map(partial(take_inventory, self.root), self._indices, self._indices.values())
            return dict(zip(self._indices, found, strict=True))
        finally:
            pool.shutdown(cancel_futures=True)

    @cached_property
    def _stores(self) -> dict[str, Path]:
        paths = {}
        for name, inventory in self._inventories.items():
            if inventory.frames >= 2:
                settings = self._count(name), self.min_overlap, self.depth_test, self.patch_size
                former_name = without_overlap(self._indices[name][0].stem)
                paths[name] = cache.adopt(
                    former=cache.cache_path(self.cache_dir, former_name, inventory.stamps, settings),
                    path=cache.cache_path(self.cache_dir, name, inventory.content, settings),
                )
        return paths

    def _count(self, name: str) -> int:
        return self.validation_pairs_per_scene if name in self.held_out else self.stored_pairs

    def _write(self, name: str, path: Path) -> None:
        reader = SceneReader(read_scene(self.root, name, self._indices[name], self.min_overlap))
        rng = np.random.default_rng(zlib.crc32(name.encode()))  # not the run's seed, so that runs share it
        pairs = draw_pairs(reader, self._count(name), self.depth_test, self.patch_size, rng)
        store.write_pairs(path, pairs, self._count(name), self.patch_size, reader.unusable.values())

    def _report_missing(self) -> None:
        unindexed = set(filter(self._is_chosen, downloaded_scenes(self.root))) - set(self._indices)
        if unindexed:
            log.warning(
                "%d scenes have no index, and are not used: %s", len(unindexed), " ".join(sorted(unindexed))
            )
        listed = set(filter(self._is_chosen, [*(self.wanted or ()), *self.held_out, *self._indices]))
        if absent := sorted(listed - unindexed - set(self._stores)):
            log.warning("%d listed scenes were not downloaded: %s", len(absent), " ".join(absent))
        for name, inventory in self._inventories.items():
            if files := inventory.missing:
                log.warning(
                    "Scene %s lacks the image or depth map of %d of its %d views: %s%s",
                    *(name, len(files), len(files) + inventory.frames),
                    *(", ".join(files[:NAMED_FILES]), self._list_all(name, files)),
                )

    def _list_all(self, scene: str, files: list[str]) -> str:
        if len(files) <= NAMED_FILES:
            return ""
        path = self.cache_dir / f"{scene}-missing.txt"
        try:
            with atomic_output(path) as draft:
                draft.write_text("".join(f"{file}\n" for file in files), encoding="utf-8")
        except OSError:  # a finished cache may be read-only
            return ", and others"
        return f", and the others in {path}"


def _names(scenes: Sequence[str | float] | str | float) -> list[str]:
    """Hydra turns 1589 into a number, 0000 into 0, and 1589.0 into a float."""
    listed = [scenes] if isinstance(scenes, str | int | float) else scenes
    return [scene_name(scene) if isinstance(scene, str) else f"{int(scene):04d}" for scene in listed]
