"""What every task works with: the chosen feature, matcher and refinement, the cache, and the outcome."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mvref.aligners import create_aligner
from mvref.aligners.base import Aligner
from mvref.aligners.locate import locate_points
from mvref.errors import InputError
from mvref.evaluation.datasets.layouts import missing_dataset
from mvref.evaluation.datasets.scenes import Scene, find_scenes, read_scene
from mvref.evaluation.matches import Precomputed, Tentative
from mvref.evaluation.metrics.intervals import Summary, Units, paired_margins
from mvref.evaluation.outcome import RAW, Outcome
from mvref.evaluation.weights import identify, weights_of
from mvref.features import Matcher
from mvref.features.pairs import Auto, Exhaustive, Listed, Retrieval, nearest_pairs
from mvref.flow import Flows
from mvref.graph import Pair, build_graph
from mvref.io.config import instantiate
from mvref.io.images.image_set import ImageSet
from mvref.io.memory import is_out_of_memory
from mvref.io.outputs.cache import Arrays, Cache, code_digest, digest
from mvref.io.outputs.record import Record
from mvref.keypoints.method import Result, refine_keypoints
from mvref.keypoints.multiview import solve_graph
from mvref.matching.front_end import FrontEnd, PhotoSource, Store
from mvref.matching.pairs import global_descriptors
from mvref.options import Options
from mvref.progress import with_progress
from mvref.threads import Threads

MATCH_LIST = Listed("match-list.txt")  # in a scene's folder, as the paper's authors give their pairs
_PAPERS_RETRIEVAL = {"_target_": "mvref.features.netvlad.NetVlad", "neighbours": 20}

Item = TypeVar("Item")
Work = Callable[["Context", Any], Any]  # on what was read from one folder


@dataclass
class Context:
    options: Options
    data_root: Path | None  # None with `data_root=null`, for a task that makes its data
    layout: str  # of the data, for the error when they are missing
    ignores: Collection[str]  # the settings that have no effect
    matcher: Matcher
    precomputed: Precomputed | None
    output: Path
    outcome: Outcome

    def __post_init__(self) -> None:
        self.config, self.feature = self.outcome.settings, self.matcher.feature
        self.seed, self.variant = self.config["seed"], self.outcome.variant
        self.pairs: Auto | Exhaustive | Listed | Retrieval = instantiate(self.config["pairs"])
        self.cache = Cache(Path(str(self.config["cache_dir"])).expanduser())
        self.options = replace(self.options, work_dir=self.options.work_dir or self.cache.root / "flows")
        self.record = Record(self.output)  # through which files go into `output`
        self.pictures: list[tuple[str, bytes]] = []  # a caption and a PNG, for the report

    @cached_property
    def aligner(self) -> Aligner[Any]:
        aligner = create_aligner(self.options)
        file = getattr(aligner, "path", None) or self.options.weights
        if file and Path(file).is_file():
            self.outcome.weights.append(identify("aligner", Path(file)))
        self.outcome.seen_scenes = aligner.seen_scenes()
        return aligner

    def aligned(self, kind: str, inputs: Sequence[object], compute: Callable[[], Arrays]) -> Arrays:
        """What `compute` makes of `inputs` with the aligner, through the cache."""
        return self.cache.arrays(kind, digest(self._aligner_key, *inputs), compute)

    @cached_property
    def _aligner_key(self) -> str:
        return digest(self.aligner.identity(), self.options.max_edge, self.options.max_shift)

    def each(self, find: Callable[[Path], Iterable[Path]], read: Callable, work: Work) -> dict[str, Any]:
        """Find the folders in `data_root`, read those that `scenes` chooses, and then work on each."""
        root = self.data_root or Path(str(self.config["data_dir"]), self.config["task"].get("dataset", ""))
        if not (present := {folder.name: folder for folder in find(root)}):
            raise missing_dataset(root, self.layout)
        chosen, readable, done = self.config["scenes"] or list(present), {}, {}
        for name in map(str, chosen if isinstance(chosen, list) else [chosen]):
            with self.failing(name):
                if name not in present:
                    raise InputError(f"it is not in {root}, which has {', '.join(present)}")
                readable[name] = read(present[name])
        # Load all weights now, since those that cannot be had are no scene's failure.
        if readable and "feature" not in self.ignores:
            self.outcome.weights += weights_of("feature", self.feature) + weights_of("matcher", self.matcher)
        if readable and self.outcome.aligner:
            _ = self.aligner
        for name in with_progress(readable, self.outcome.task, self.options.progress and len(readable) > 1):
            with self.failing(name):
                self.check_unseen([name])
                done[name] = work(self, readable[name])
        return done

    def each_scene(self, work: Work, needs_cameras: bool = False) -> dict[str, Any]:
        return self.each(find_scenes, lambda folder: self.read_scene(folder, needs_cameras), work)

    def read_scene(self, folder: Path, needs_cameras: bool = False) -> Scene:
        scene = read_scene(folder, needs_cameras, self.options.skip_unreadable)
        for name, cause in scene.skipped.items():
            self.note(f"{scene.name}: left out {name}: {cause}.")
        return scene

    def note(self, text: str, warn: bool = False) -> None:
        """Put a remark below the tables, once."""
        if text not in self.outcome.notes:
            self.outcome.notes.append(text)
            if warn:
                print(f"warning: {text}", file=sys.stderr)

    @contextmanager
    def failing(self, name: str) -> Iterator[None]:
        """Record bad data or lack of memory as the failure of `name`, and go on. Other errors are bugs."""
        try:
            yield
        except Exception as error:
            if not isinstance(error, InputError) and not is_out_of_memory(error):
                raise
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            self.outcome.failures[name] = f"{kind}{error}"
            if self.options.progress:
                print(f"{name} failed; the summary says why.", file=sys.stderr)

    def check_unseen(self, scenes: Collection[str]) -> None:
        """Refuse scenes that the aligner's weights have met, or with `allow_seen` mark the rows."""
        for use, names in self.outcome.seen_scenes.items():
            if seen := sorted(set(scenes) & set(names)):
                cause = f"weights have seen {', '.join(seen)} in {use}, so this is no fair test"
                if not self.config["allow_seen"]:
                    raise InputError(f"the {cause}; allow_seen=true runs it, and marks the rows")
                self.note(f"The {cause}.", warn=True)
                self.outcome.leaked = sorted({*self.outcome.leaked, *seen})

    def match(self, scene: Scene) -> Tentative:
        return self.correspond(scene.images, scene.folder, self.select_pairs(scene))

    def correspond(
        self, images: ImageSet, folder: Path, pairs: Sequence[Pair], filtered: bool = True
    ) -> Tentative:
        """Match `pairs`, or read those of them that are precomputed. `folder` is the scene's."""
        if self.precomputed:
            found = self.precomputed.read(images, folder, pairs, self.options)
            if absent := len(set(pairs) - found.pairs.keys()):
                self.note(f"{folder.name}: {absent} of {len(pairs)} pairs have no precomputed matches.")
            return found
        front = self._front_end(images, self.matcher if filtered else self.matcher.unfiltered())
        found = Tentative({}, {}, front.tentative(pairs))
        for name in images.sources:
            found.keypoints[name] = (features := front.features(name)).keypoints
            if features.shapes is not None:
                found.shapes[name] = features.shapes
        return found

    def _front_end(self, images: ImageSet, matcher: Matcher) -> FrontEnd:
        store = Store(self.cache, {name: images.fingerprint(name) for name in images.sources})
        threads = Threads(self.options.workers, self.options.progress)
        return FrontEnd(PhotoSource.of(images, matcher), self.feature, matcher, threads, store=store)

    def select_pairs(self, scene: Scene) -> list[Pair]:
        choice, images = self._pairs_for(scene), scene.images
        if isinstance(choice, Exhaustive):
            return choice.select(scene.names)
        if isinstance(choice, Listed):
            listed = choice.select([*scene.names, *scene.skipped], scene.folder)
            return [pair for pair in listed if not scene.skipped.keys() & pair]
        if isinstance(choice, Auto):
            method = f"its {choice.neighbours} nearest by VLAD; the paper has pairs=netvlad"
            self.note(f"{scene.name}: each image is matched with {method}.", warn=True)
            front = self._front_end(images, self.matcher)
            vectors = global_descriptors(scene.names, lambda name: front.features(name).descriptors)
            return nearest_pairs(scene.names, vectors, choice.neighbours)
        weights = weights_of("pairs", choice)
        self.outcome.weights = list(dict.fromkeys(self.outcome.weights + weights))
        identity = digest(code_digest(type(choice)), weights, self.config["pairs"] | {"neighbours": None})

        def describe(name: str) -> np.ndarray:
            compute = lambda: {"vector": choice.describe(images.read(name, True))}  # noqa: E731
            key = digest(identity, images.fingerprint(name))
            return self.cache.arrays("retrieval", key, compute)["vector"]

        vectors = np.stack([*map(describe, with_progress(scene.names, "Retrieval", self.options.progress))])
        return nearest_pairs(scene.names, vectors, choice.neighbours)

    def _pairs_for(self, scene: Scene) -> Auto | Exhaustive | Listed | Retrieval:
        if not isinstance(self.pairs, Auto):
            return self.pairs
        if (scene.folder / MATCH_LIST.path).is_file():
            return MATCH_LIST
        is_small = len(scene.names) <= self.pairs.exhaustive_up_to
        return Exhaustive() if self.precomputed or is_small else self.pairs

    def published_as(self, scene: Scene) -> str | None:
        """The paper's name for a scene, if it has the paper's images and pairs."""
        choice, is_small = self._pairs_for(scene), len(scene.names) <= Auto.exhaustive_up_to
        is_netvlad = _PAPERS_RETRIEVAL.items() <= self.config["pairs"].items()
        is_same = choice == Exhaustive() if is_small else choice == MATCH_LIST or is_netvlad
        return scene.published_as if is_same else None

    def locate(self, images: ImageSet, pair: Pair, points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
        """`points1` refined against `points0`, which stay, as `mvref.refine_pair` does."""

        def compute() -> dict[str, np.ndarray]:
            image0, image1 = (images.read(name, self.aligner.color) for name in pair)
            return {"points": locate_points(self.aligner, image0, image1, points0, points1)[0]}

        return self.aligned("located", [*map(images.fingerprint, pair), points0, points1], compute)["points"]

    def refine(self, scene: Scene, found: Tentative) -> Result:
        """Refine a scene, and record how long its graph took to solve."""
        # One match is solved first, so that no scene's time includes loading the compiled code.
        graph = build_graph(dict.fromkeys("ab", np.zeros((1, 2))), {("a", "b"): np.zeros((1, 2), np.int32)})
        (flows := Flows.zeros(1)).confidence[:] = 1
        solve_graph(graph, flows, self.options, self.aligner.multiview)
        result = refine_keypoints(
            scene.images, found.keypoints, found.matches, self.options, found.scores, found.shapes or None
        )
        details = result._details
        for panel, size in {"keypoints": len(details.graph.points), "matches": result.matches}.items():
            self.outcome.plot("run_time", panel, self.variant, [size], [details.seconds["solve"]])
        return result

    def variants(self, raw: Item, refined: Item) -> dict[str, Item]:
        return {RAW: raw, self.variant: refined}

    def compare(
        self,
        table: str,
        dataset: str,
        raw: Units,
        refined: Units,
        summarise: Summary,
        units: str,
        details: Sequence[Mapping[str, Any]] | None = None,
        published_as: str | None = None,
        baseline: str = RAW,
    ) -> None:
        """Add a row for each side, and the gains with their paired intervals.

        `raw` and `refined` have an entry for each of the same `units`, such as "pairs". `summarise` makes the
        figures from any choice of those. `details` are further figures of the two rows, with no interval.
        """
        sides = zip((baseline, self.variant), (raw, refined), details or ({}, {}), strict=True)
        for variant, values, more in sides:
            self.outcome.add(table, dataset, variant, {**summarise(values), **more}, published_as)
        before, after = self.outcome.rows[-2:]
        gains = {}
        for key, margin in paired_margins(raw, refined, summarise).items():
            if (old := before.metrics[key]) is not None and (new := after.metrics.get(key)) is not None:
                gains[key] = [new - old, new - old - margin, new - old + margin]
        self.outcome.rows[-1] = replace(after, baseline=baseline, units=f"{len(raw)} {units}", gains=gains)

    def compare_scenes(self, table: str, scenes: Iterable[str], name: str = "", **more: Any) -> None:
        """Add the mean of two or more scenes' rows in `table`, with intervals over the scenes."""
        if len(scenes := [scene for scene in scenes if scene not in self.outcome.failures]) < 2:
            return
        baseline = more.get("baseline", RAW)
        rows = {(row.dataset, row.variant): row.metrics for row in self.outcome.rows if row.table == table}
        sides = [[rows[scene, variant] for scene in scenes] for variant in (baseline, self.variant)]
        keys = [key for key in sides[0][0] if all(row.get(key) is not None for side in sides for row in side)]
        raw, refined = (np.array([[row[key] for key in keys] for row in side], float) for side in sides)
        means = lambda values: dict(zip(keys, values.mean(axis=0), strict=True))  # noqa: E731
        name = name or self.outcome.without_failures("mean")
        self.compare(table, name, raw, refined, means, "scenes", **more)
