"""The paper's training data: MegaDepth, or any scenes indexed like it."""

import logging
import math
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import zip_longest
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest, DepthView
from mvref.io.megadepth.layouts import EXPECTED, downloaded_scenes, find_indices, scene_name
from mvref.io.megadepth.scenes import ANY_RATIO, DepthScene, Frame, Range, read_scene
from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.cache import Arrays, digest, file_digest
from mvref.threads import Threads
from mvref.training.augmentation import Count, Share, check_range
from mvref.training.samples import store
from mvref.training.samples.data import VALIDATION_SEED, PairDataModule, Samples

log = logging.getLogger(__name__)

NAMED_FILES = 5  # of each scene's missing files; a list in the cache has them all
INVENTORY_THREADS = 16  # they wait for the file system, not for a core
VALIDATION_VIEWS = 64  # pairs of whole images that each validation scene offers


class Inventory(NamedTuple):
    """What there is of a scene on disk."""

    root: Path
    name: str
    indices: Sequence[Path]
    frames: int  # that have both an image and a depth map
    missing: list[str]  # the absent file of each other frame
    content: str  # a hash, which every copy of the scene shares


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
        pairs = (reader := store.SceneReader(content)).draw(self.count, test, size, rng)
        store.write_pairs(folder, pairs, size, reader.unusable.values())

    def groups(self, scene: Inventory, views: int) -> list[list[Frame]]:
        content, rng = self.read(scene)
        return content.groups(views, self.count, rng)


@dataclass(kw_only=True, eq=False)
class MegaDepthDataModule(PairDataModule):
    """Pairs or groups of views from scenes with depth. `conf/data/megadepth.yaml` explains the fields."""

    index_dir: Path | None = None
    scenes: Sequence[str] | None = None
    excluded_scenes: Sequence[str] = ()
    benchmark_scenes: Sequence[str] = ()
    validation_scenes: Sequence[str] = ()
    pairs_per_scene: Count = 100
    stored_pairs: Count = 3500
    validation_pairs_per_scene: Count = 500
    min_overlap: Share = 0.1
    max_overlap: float = 1.0
    min_scale_ratio: Annotated[float, 1] = 1.0
    max_scale_ratio: float | None = None
    depth_tolerance: Annotated[float, 0] = 1e-2
    relative_depth: bool = False
    views: Annotated[int | None, 2, 32] = None
    patches: Annotated[int, 16] = 128

    def __post_init__(self) -> None:
        super().__post_init__()
        ratios = self.min_scale_ratio, math.inf if self.max_scale_ratio is None else self.max_scale_ratio
        check_range("data.max_overlap", self.max_overlap, self.min_overlap, 1)
        check_range("data.max_scale_ratio", ratios[1], ratios[0])
        self.index_dir = self.index_dir and Path(str(self.index_dir)).expanduser()
        self.wanted, self.held_out = self._names("scenes"), self._names("validation_scenes")
        benchmarks = set(self._names("benchmark_scenes")) - set(self.wanted)
        self.excluded = {*self._names("excluded_scenes"), *benchmarks}
        self.depth_test = DepthTest(self.depth_tolerance, self.relative_depth)
        training = Drawing(self.stored_pairs, (self.seed, 0), (self.min_overlap, self.max_overlap), ratios)
        self._drawings = training, Drawing(self.validation_pairs_per_scene)

    def _names(self, key: str) -> list[str]:
        scenes = [] if getattr(self, key) is None else getattr(self, key)
        listed = [scenes] if isinstance(scenes, str) or not isinstance(scenes, Sequence) else scenes
        if numbers := [scene for scene in listed if not isinstance(scene, str)]:
            raise InputError(
                f"data.{key} has {numbers[0]!r} for a scene's name. Quote each, as in "
                f"\"data.{key}=['0015']\": without quotes, YAML reads 0015 as the number 13"
            )
        return list(map(scene_name, listed))

    def check(self) -> None:
        find_indices(self.root, self.index_dir)

    def fingerprint(self) -> str:
        found = find_indices(self.root, self.index_dir).items()
        return digest({n: [f.stat().st_size for f in files] for n, files in found if self._is_chosen(n)})

    def content_digest(self) -> str:
        return digest({name: scene.content for name, scene in self._inventories.items()})

    def prepare_data(self) -> None:
        """Do all the slow work, while the other processes wait with no time limit."""
        self._report_missing()
        _ = self._validation_frames, self._sources
        if not self.views:
            makers = {key: make for pairs in self._sources.values() for key, make in pairs.maker(0).items()}
            self.cache.fill(store.KIND, makers, self.num_workers, "Cutting patches")

    def setup(self, stage: str = "fit") -> None:
        self._whole_pairs, sources = self.from_first_process(lambda: (self._validation_frames, self._sources))
        for name, pairs in () if self.views else sources.items():
            if skipped := pairs.block(0).skipped:
                log.warning("Scene %s goes on without these views:\n  %s", name, "\n  ".join(skipped))
        if barren := [name for name, source in sources.items() if not len(source)]:
            log.warning("Scenes with no pair of points that passes the depth test: %s", " ".join(barren))
        training = [name for name in sources if name not in barren and name not in self.held_out]
        validation = [name for name in sources if name not in barren and name in self.held_out]
        self.scene_names = {"training": training, "validation": validation}
        self._by_use = [sources[name] for name in training], [sources[name] for name in validation]
        self._report_uses(len(training), len(validation), bool(barren))
        super().setup(stage)

    def dataset(self, validation: bool) -> Samples:
        scenes = self._by_use[validation]
        length = len(scenes) * (self.validation_pairs_per_scene if validation else self.pairs_per_scene)
        if not self.views:
            return self.pairs(validation, length, scenes)
        from mvref.training.samples.views import draw_views  # here, since it brings in the camera tool

        draw = partial(draw_views, scenes, self.views, self.patches)
        return Samples(draw, length, self.seed_of(validation))

    def validation_views(self, count: int) -> list[tuple[str, DepthView, DepthView]]:
        views: list[tuple[str, DepthView, DepthView]] = []
        for name, first, second in self._whole_pairs:
            with suppress(InputError):  # cutting the scene's patches has named the view
                views += [(name, first.load(), second.load())] if len(views) < count else []
        return views

    def _is_chosen(self, name: str) -> bool:
        return name in self.held_out or (name not in self.excluded and name in (self.wanted or [name]))

    def _find_scenes(self) -> dict[str, tuple[Path, list[Path]]]:
        """Each scene's root and indices."""
        return {name: (self.root, files) for name, files in find_indices(self.root, self.index_dir).items()}

    @cached_property
    def _inventories(self) -> dict[str, Inventory]:
        """MegaDepth has 200 GB, so a scene's hash is kept until one of its files is touched."""
        found, cache = self._find_scenes(), self.cache

        def take(name: str) -> Inventory:
            root, indices = found[name]
            frames = (scene := read_scene(root, name, indices)).frames.values()
            files = [*indices, *(file for frame in frames for file in (frame.image, frame.depth))]

            def hashed() -> Arrays:
                return {"content": np.array(digest([file_digest(file) for file in files]))}

            stamps = [(s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in map(Path.stat, files)]
            content = cache.arrays("hashes", digest(files, stamps), hashed)["content"].item()
            return Inventory(root, name, indices, len(frames), list(scene.missing.values()), content)

        names = list(filter(self._is_chosen, found))
        log.info("Looking at the files of %d scenes, and hashing those that are new", len(names))
        return dict(zip(names, Threads(INVENTORY_THREADS).map(take, names), strict=True))

    @cached_property
    def _sources(self) -> dict[str, Any]:
        """Each usable scene's stored pairs or, with `views`, its groups of frames."""

        def source(scene: Inventory) -> Any:
            drawing, cutting = self._drawings[scene.name in self.held_out], (self.depth_test, self.patch_size)
            if self.views:
                return drawing.groups(scene, self.views)
            key = digest(store.REVISION, scene.name, scene.content, drawing, cutting)
            write = partial(drawing.write_pairs, scene, *cutting)
            return store.ScenePairs(self.cache, key, drawing.count, write)

        return {name: source(scene) for name, scene in self._inventories.items() if scene.frames >= 2}

    @cached_property
    def _validation_frames(self) -> list[tuple[str, Frame, Frame]]:
        """Distinct pairs of images, from the validation scenes in rotation."""
        scenes = [one for one in self._inventories.values() if one.name in self.held_out and one.frames >= 2]
        drawn = ((scene.name, Drawing(VALIDATION_VIEWS).groups(scene, 2)) for scene in scenes)
        named = [{f"{name}/{a.image.stem}-{b.image.stem}": (a, b) for a, b in pairs} for name, pairs in drawn]
        rounds = zip_longest(*map(dict.items, named))
        return [(name, a, b) for pairs in rounds for name, (a, b) in filter(None, pairs)]

    def _report_missing(self) -> None:
        downloaded = filter(self._is_chosen, downloaded_scenes(self.root))
        if unindexed := sorted({*downloaded} - {*self._inventories}):
            log.warning("%d scenes have no index, and are not used: %s", len(unindexed), " ".join(unindexed))
        listed = set(filter(self._is_chosen, [*self.wanted, *self.held_out, *self._inventories]))
        if absent := sorted(listed - {*unindexed, *self._sources}):
            log.warning("%d listed scenes were not downloaded: %s", len(absent), " ".join(absent))
        for _, name, _, frames, files, _ in (one for one in self._inventories.values() if one.missing):
            named, path = ", ".join(files[:NAMED_FILES]), self.cache_dir / f"{name}-missing.txt"
            if len(files) > NAMED_FILES:
                with suppress(OSError), atomic_output(path) as draft:  # a finished cache may be read-only
                    draft.write_text("".join(f"{file}\n" for file in files), encoding="utf-8")
                    named += f", and the others in {path}"
            share = f"{len(files)} of its {len(files) + frames} views"
            log.warning("Scene %s lacks the image or depth map of %s: %s", name, share, named)

    def _report_uses(self, training: int, validation: int, has_barren: bool) -> None:
        start = f"{self.root}: no scene to train on"
        if not training and has_barren:
            raise InputError(f"{start}; loosen the overlaps, scale ratios and data.depth_tolerance")
        if not training and validation:
            raise InputError(f"{start}: those present are for validation. Set 'data.validation_scenes=[]'")
        if not training:
            causes = "in data.excluded_scenes or data.benchmark_scenes, or lack their images or depth maps"
            raise InputError(f"{start}: all are {causes}.\n{EXPECTED}")
        log.info("Scenes: %d for training, %d for validation", training, validation)
        if not validation:
            cause = f"none of data.validation_scenes ({' '.join(self.held_out)}) is usable here"
            log.warning("There is no validation scene, and so no val/epe and no best.ckpt: %s", cause)
