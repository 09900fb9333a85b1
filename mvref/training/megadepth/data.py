"""The paper's training data: MegaDepth, or any scenes indexed like it."""

import logging
import math
import zlib
from collections.abc import Mapping, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import zip_longest
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest, DepthView
from mvref.io.megadepth.layouts import EXPECTED, downloaded_scenes, find_indices, scene_name
from mvref.io.megadepth.scenes import ANY_RATIO, DepthScene, Frame, Range, read_scene
from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.cache import digest
from mvref.training.augmentation import check_range
from mvref.training.megadepth.inventory import Inventory, take_inventory
from mvref.training.megadepth.pairs import PairDrawer, SceneReader
from mvref.training.samples import store
from mvref.training.samples.data import VALIDATION_SEED, PairDataModule
from mvref.training.samples.dataset import AnySamples, Split
from mvref.training.samples.views import ViewDataset

log = logging.getLogger(__name__)

NAMED_FILES = 5  # of each scene's missing files; a list in the cache has them all
INVENTORY_THREADS = 16  # they wait for the file system, not for a core
VALIDATION_VIEWS = 64  # pairs of whole images that each validation scene offers

Source = TypeVar("Source", bound=Sized)
Names = Sequence[str] | str


@dataclass(frozen=True)
class Drawing:
    """How a scene's pairs are drawn. Validation has the defaults, whatever the run's settings."""

    count: int
    seed: tuple[int, ...] = VALIDATION_SEED
    overlaps: Range = (0.1, 1.0)
    scale_ratios: Range = ANY_RATIO

    def read(self, scene: Inventory, block: int = 0) -> tuple[DepthScene, np.random.Generator]:
        rng = np.random.default_rng([*self.seed, zlib.crc32(scene.name.encode()), block])
        return read_scene(scene.root, scene.name, scene.indices, *self.overlaps, self.scale_ratios), rng

    def write_pairs(self, scene: Inventory, test: DepthTest, size: int, block: int, folder: Path) -> None:
        content, rng = self.read(scene, block)
        pairs = PairDrawer(reader := SceneReader(content), test, size, rng).draw(self.count)
        store.write_pairs(folder, pairs, size, reader.unusable.values())

    def groups(self, scene: Inventory, views: int) -> list[list[Frame]]:
        content, rng = self.read(scene)
        return content.groups(views, self.count, rng)


class MegaDepthDataModule(PairDataModule):
    """`conf/data/megadepth.yaml` explains the arguments."""

    def __init__(
        self,
        root: str,
        index_dir: str | None = None,
        scenes: Names | None = None,
        excluded_scenes: Names = (),
        benchmark_scenes: Names = (),
        validation_scenes: Names = (),
        pairs_per_scene: int = 100,
        stored_pairs: int = 3500,
        validation_pairs_per_scene: int = 500,
        min_overlap: float = 0.1,
        max_overlap: float = 1.0,
        min_scale_ratio: float = 1.0,
        max_scale_ratio: float | None = None,
        depth_tolerance: float = 1e-2,
        relative_depth: bool = False,
        views: int | None = None,
        patches: int = 128,
        **shared: Any,
    ) -> None:
        super().__init__(root=root, **shared)
        max_scale_ratio = math.inf if max_scale_ratio is None else max_scale_ratio
        check_range("data.pairs_per_scene", pairs_per_scene, 1, whole=True)
        check_range("data.stored_pairs", stored_pairs, 1, whole=True)
        check_range("data.validation_pairs_per_scene", validation_pairs_per_scene, 1, whole=True)
        check_range("data.min_overlap", min_overlap, 0, 1)
        check_range("data.max_overlap", max_overlap, min_overlap, 1)
        check_range("data.min_scale_ratio", min_scale_ratio, 1)
        check_range("data.max_scale_ratio", max_scale_ratio, min_scale_ratio)
        check_range("data.depth_tolerance", depth_tolerance, 0)
        check_range("data.views", 2 if views is None else views, 2, 32, whole=True)
        check_range("data.patches", patches, 16, whole=True)
        self.views, self.patches = views, patches
        self.index_dir = None if index_dir is None else Path(str(index_dir)).expanduser()
        self.wanted = [] if scenes is None else _names("scenes", scenes)
        self.held_out = _names("validation_scenes", validation_scenes)
        benchmarks = set(_names("benchmark_scenes", benchmark_scenes)) - set(self.wanted)
        self.excluded = {*_names("excluded_scenes", excluded_scenes), *benchmarks}
        self.pairs_per_scene, self.validation_pairs_per_scene = pairs_per_scene, validation_pairs_per_scene
        self.depth_test = DepthTest(depth_tolerance, relative_depth)
        ranges = (min_overlap, max_overlap), (min_scale_ratio, max_scale_ratio)
        self._drawings = Drawing(stored_pairs, (self.seed, 0), *ranges), Drawing(validation_pairs_per_scene)

    def check(self) -> None:
        find_indices(self.root, self.index_dir)

    def fingerprint(self) -> str:
        found = find_indices(self.root, self.index_dir).items()
        return digest(
            {name: [f.stat().st_size for f in files] for name, files in found if self._is_chosen(name)}
        )

    def prepare_data(self) -> None:
        """All the slow work is here, where the other processes wait with no time limit."""
        self._report_missing()
        _ = self._groups, self._validation_frames
        makers = {key: make for pairs in self._pairs.values() for key, make in pairs.maker(0).items()}
        self.cache.fill(store.KIND, {} if self.views else makers, self.num_workers, "Cutting patches")

    def datasets(self) -> tuple[AnySamples, AnySamples]:
        self._whole_pairs = self.from_first_process(lambda: self._validation_frames)
        if self.views is None:
            return super().datasets()
        training, validation = self._by_use(self.from_first_process(lambda: self._groups))
        sample = self.views, self.patches
        return (
            ViewDataset(training, len(training) * self.pairs_per_scene, *sample, (self.seed, 0)),
            ViewDataset(
                validation, len(validation) * self.validation_pairs_per_scene, *sample, VALIDATION_SEED
            ),
        )

    def splits(self) -> tuple[Split, Split]:
        scenes = self.from_first_process(lambda: self._pairs)
        for name, pairs in scenes.items():
            if skipped := pairs.block(0).skipped:
                log.warning(
                    "Scene %s goes on without %d of its views:\n  %s",
                    *(name, len(skipped), "\n  ".join(skipped)),
                )
        training, validation = self._by_use(scenes)
        return (
            Split(training, len(training) * self.pairs_per_scene),
            Split(validation, len(validation) * self.validation_pairs_per_scene),
        )

    def validation_views(self, count: int) -> list[tuple[str, DepthView, DepthView]]:
        views: list[tuple[str, DepthView, DepthView]] = []
        for name, first, second in self._whole_pairs:
            with suppress(InputError):  # cutting the scene's patches has named the view
                views += [(name, first.load(), second.load())] if len(views) < count else []
        return views

    def _by_use(self, opened: Mapping[str, Source]) -> tuple[list[Source], list[Source]]:
        """Those of the scenes for training, and for validation."""
        if barren := [name for name, pairs in opened.items() if not len(pairs)]:
            log.warning("Scenes with no pair of points that passes the depth test: %s", " ".join(barren))
        self.scene_names = {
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
            return f"{start}; see the warnings, or loosen the overlaps, scale ratios and data.depth_tolerance"
        if has_validation:
            return f"{start}: those present are for validation. 'data.validation_scenes=[]' trains on them"
        causes = "in data.excluded_scenes or data.benchmark_scenes, or lack their images or depth maps"
        return f"{start}: all are {causes}.\n{EXPECTED}"

    def _is_chosen(self, name: str) -> bool:
        if name in self.held_out:
            return True
        return name not in self.excluded and (not self.wanted or name in self.wanted)

    def _find_scenes(self) -> dict[str, tuple[Path, list[Path]]]:
        """Each scene's root and indices."""
        return {name: (self.root, files) for name, files in find_indices(self.root, self.index_dir).items()}

    @cached_property
    def _inventories(self) -> dict[str, Inventory]:
        found = {name: place for name, place in self._find_scenes().items() if self._is_chosen(name)}
        log.info("Looking at the files of %d scenes, and hashing those that are new", len(found))
        take, pool = partial(take_inventory, self.cache), ThreadPoolExecutor(INVENTORY_THREADS)
        try:
            taken = pool.map(lambda name: take(found[name][0], name, found[name][1]), found)
            return dict(zip(found, taken, strict=True))
        finally:
            pool.shutdown(cancel_futures=True)

    @property
    def _usable(self) -> list[tuple[Inventory, Drawing]]:
        scenes = (scene for scene in self._inventories.values() if scene.frames >= 2)
        return [(scene, self._drawings[scene.name in self.held_out]) for scene in scenes]

    @cached_property
    def _pairs(self) -> dict[str, store.ScenePairs]:
        cutting = self.depth_test, self.patch_size
        return {
            scene.name: store.ScenePairs(
                self.cache,
                digest(store.REVISION, scene.name, scene.content, drawing, cutting),
                drawing.count,
                partial(drawing.write_pairs, scene, *cutting),
            )
            for scene, drawing in self._usable
        }

    @cached_property
    def _groups(self) -> dict[str, list[list[Frame]]]:
        return {
            scene.name: drawing.groups(scene, self.views) for scene, drawing in self._usable if self.views
        }

    @cached_property
    def _validation_frames(self) -> list[tuple[str, Frame, Frame]]:
        """Distinct pairs of images, from the validation scenes in turn."""
        by_scene = [
            {
                f"{scene.name}/{first.image.stem}-{second.image.stem}": (first, second)
                for first, second in Drawing(VALIDATION_VIEWS).groups(scene, 2)
            }.items()
            for scene, _ in self._usable
            if scene.name in self.held_out
        ]
        return [(name, a, b) for pairs in zip_longest(*by_scene) for name, (a, b) in filter(None, pairs)]

    def _report_missing(self) -> None:
        unindexed = set(filter(self._is_chosen, downloaded_scenes(self.root))) - set(self._inventories)
        if unindexed:
            log.warning(
                "%d scenes have no index, and are not used: %s", len(unindexed), " ".join(sorted(unindexed))
            )
        listed = set(filter(self._is_chosen, [*self.wanted, *self.held_out, *self._inventories]))
        if absent := sorted(listed - unindexed - set(self._pairs)):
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


def _names(key: str, scenes: Names) -> list[str]:
    listed = [scenes] if isinstance(scenes, str) or not isinstance(scenes, Sequence) else scenes
    if numbers := [scene for scene in listed if not isinstance(scene, str)]:
        raise InputError(
            f"data.{key} has {numbers[0]!r} for a scene's name. Quote each, as in \"data.{key}=['0015']\": "
            "without quotes, YAML reads 0015 as the number 13"
        )
    return list(map(scene_name, listed))
