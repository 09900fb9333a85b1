"""What every task works with: the chosen feature, matcher and refinement, the cache, and the outcome."""

import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from mvref.evaluation.metrics.intervals import Summary, Units, paired_margins
from mvref.evaluation.outcome import RAW, Outcome, Weights
from mvref.evaluation.precomputed import Found, Precomputed
from mvref.evaluation.weights import identify, weights_of
from mvref.features import Feature
from mvref.features.cached import ImageFeatures
from mvref.features.matchers import Matcher
from mvref.features.pairs import Auto, Exhaustive, Listed, Retrieval, nearest_pairs
from mvref.flow import Flows
from mvref.graph import Pair, build_graph
from mvref.io.images.image_set import ImageSet
from mvref.io.memory import is_out_of_memory
from mvref.io.outputs.cache import Cache, code_digest, digest
from mvref.io.outputs.record import Record
from mvref.keypoints.method import Result, refine_keypoints
from mvref.keypoints.multiview import solve_graph
from mvref.matching.pairs import global_descriptors
from mvref.options import Options
from mvref.progress import with_progress

MATCH_LIST = "match-list.txt"  # in a scene's folder, as the paper's authors give their pairs

Item = TypeVar("Item")
Data = TypeVar("Data")
Keypoints = dict[str, np.ndarray]


@dataclass(frozen=True)
class Tentative:
    """A scene's keypoints and unverified matches."""

    keypoints: Keypoints
    shapes: dict[str, np.ndarray]
    matches: dict[Pair, np.ndarray]
    scores: dict[Pair, np.ndarray]

    def among(self, names: Collection[str]) -> "Tentative":
        pairs = [pair for pair in self.matches if pair[0] in names and pair[1] in names]
        return Tentative(
            {name: points for name, points in self.keypoints.items() if name in names},
            self.shapes,
            {pair: self.matches[pair] for pair in pairs},
            {pair: self.scores[pair] for pair in pairs},
        )


@dataclass
class Context:
    feature: Feature
    matcher: Matcher
    pairs: Auto | Exhaustive | Listed | Retrieval
    options: Options
    variant: str  # what the refined rows are called
    seed: int
    data_root: Path
    has_data: bool  # False with `data_root=null`, for a task that makes its data
    layout: str  # of the data, for the error when they are missing
    chosen: Sequence[str] | None  # scenes or sequences; None for all that are present
    cache: Cache
    output: Path
    record: Record  # through which files go into `output`
    outcome: Outcome
    unread: Collection[str] = ()  # the settings that the task ignores
    allow_seen: bool = False
    precomputed: Precomputed | None = None
    pictures: list[tuple[str, bytes]] = field(default_factory=list)  # a caption and a PNG, for the report

    @cached_property
    def aligner(self) -> Aligner[Any]:
        aligner = create_aligner(self.options)
        file = getattr(aligner, "path", None) or self.options.weights
        if file and Path(file).is_file():
            self.note_weights([identify("aligner", Path(file))])
        self.outcome.seen_scenes = aligner.seen_scenes()
        return aligner

    @cached_property
    def front_end(self) -> tuple[Feature, Matcher]:
        """The feature and the matcher, with their weights found and recorded."""
        self.note_weights([*weights_of("feature", self.feature), *weights_of("matcher", self.matcher)])
        return self.feature, self.matcher

    def note_weights(self, weights: list[Weights]) -> None:
        self.outcome.weights += [one for one in weights if one not in self.outcome.weights]

    @cached_property
    def aligner_key(self) -> str:
        return digest(self.aligner.identity(), self.options.max_edge)

    def each(
        self, folders: list[Path], read: Callable[[Path], Data], work: Callable[[Data], Item]
    ) -> Iterator[tuple[str, Item]]:
        """Read every chosen folder, then work on each.

        Bad data and lack of memory are recorded as that folder's failure, and the others go on.
        Any other error is a bug, and ends the run with its traceback.
        """
        if not folders:
            raise missing_dataset(self.data_root, self.layout)
        present, readable = {folder.name: folder for folder in folders}, {}
        for name in self.chosen or present:
            try:
                if name not in present:
                    raise InputError(f"it is not in {self.data_root}, which has {', '.join(present)}")
                readable[name] = read(present[name])
            except InputError as error:
                self.fail(name, error)
        if readable:  # load all weights now, since those that cannot be had are no scene's failure
            if not self.precomputed and "feature" not in self.unread:
                _ = self.front_end
            if self.outcome.aligner:
                _ = self.aligner
        for name in with_progress(readable, self.outcome.task, self.options.progress and len(readable) > 1):
            try:
                self.check_unseen([name])
                yield name, work(readable[name])
            except Exception as error:
                if not isinstance(error, InputError) and not is_out_of_memory(error):
                    raise
                self.fail(name, error)

    def each_scene(self, work: Callable[[Scene], Item], needs_cameras: bool = False) -> dict[str, Item]:
        return dict(
            self.each(find_scenes(self.data_root), lambda one: self.read_scene(one, needs_cameras), work)
        )

    def read_scene(self, folder: Path, needs_cameras: bool) -> Scene:
        scene = read_scene(folder, needs_cameras, self.options.skip_unreadable)
        self.outcome.notes += [
            f"{scene.name}: left out {name}: {cause}." for name, cause in scene.skipped.items()
        ]
        return scene

    def fail(self, name: str, error: Exception | str) -> None:
        cause = str(error) if isinstance(error, InputError | str) else f"{type(error).__name__}: {error}"
        self.outcome.failures[name] = cause
        if self.options.progress:
            print(f"{name} failed; the summary says why.", file=sys.stderr)

    def correspond(
        self, images: ImageSet, folder: Path, pairs: Sequence[Pair], filtered: bool = True
    ) -> Found:
        """Precomputed matches may lack some of `pairs`. `folder` is the scene's."""
        if self.precomputed:
            return self.precomputed.read(images, folder, pairs, self.options)
        feature, matcher = self.front_end
        features = ImageFeatures(images, feature, self.cache, self.options.progress)
        matches = features.match(pairs, matcher if filtered else matcher.unfiltered())
        return features.keypoints, features.shapes, matches

    def match(self, scene: Scene) -> Tentative:
        keypoints, shapes, found = self.correspond(scene.images, scene.folder, self.select_pairs(scene))
        matches = {pair: one.indices for pair, one in found.items() if len(one)}
        return Tentative(keypoints, shapes, matches, {pair: found[pair].scores for pair in matches})

    def note_absent(self, scene: str, pairs: Sequence[Pair], found: Collection[Pair]) -> None:
        if absent := sum(pair not in found for pair in pairs):
            self.outcome.notes.append(
                f"{scene}: {absent} of {len(pairs)} pairs have no precomputed matches, and count as failures."
            )

    def check_unseen(self, scenes: Collection[str]) -> None:
        """Refuse scenes that the aligner's weights have met, or with `allow_seen` mark the rows."""
        for use, names in self.aligner.seen_scenes().items() if self.outcome.aligner else ():
            if seen := sorted(set(scenes) & set(names)):
                cause = f"weights have seen {', '.join(seen)} in {use}, so this is no fair test"
                if not self.allow_seen:
                    raise InputError(f"the {cause}; allow_seen=true runs it, and marks the rows")
                self.warn(f"The {cause}.")
                self.outcome.leaked = sorted({*self.outcome.leaked, *seen})

    def warn(self, text: str) -> None:
        if text not in self.outcome.notes:
            self.outcome.notes.append(text)
            print(f"warning: {text}", file=sys.stderr)

    def locate(self, images: ImageSet, pair: Pair, points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
        """`points1` refined against `points0`, which stay, as `mvref.refine_pair` does."""

        def compute() -> dict[str, np.ndarray]:
            image0, image1 = (images.read(name, self.aligner.color) for name in pair)
            return {"points": locate_points(self.aligner, image0, image1, points0, points1)[0]}

        key = digest(
            self.aligner_key, self.options.max_shift, *map(images.fingerprint, pair), points0, points1
        )
        return self.cache.arrays("located", key, compute)["points"]

    def select_pairs(self, scene: Scene) -> list[Pair]:
        choice = self._pairs_for(scene)
        if isinstance(choice, Exhaustive):
            return choice.select(scene.names)
        if isinstance(choice, Listed):
            listed = choice.select([*scene.names, *scene.skipped], scene.folder)
            return [pair for pair in listed if not scene.skipped.keys() & pair]
        if isinstance(choice, Auto):
            self.warn(
                f"{scene.name}: each image is matched with its {choice.neighbours} nearest by VLAD; "
                "the paper has pairs=netvlad."
            )
            features = ImageFeatures(scene.images, self.front_end[0], self.cache, self.options.progress)
            signatures = global_descriptors(scene.names, lambda name: features.load(name).descriptors)
            return nearest_pairs(scene.names, signatures, choice.neighbours)
        identity = digest(code_digest(type(choice)), choice.identity())
        self.note_weights(weights_of("pairs", choice))

        def describe(name: str) -> np.ndarray:
            key = digest(identity, scene.images.fingerprint(name))
            compute = lambda: {"vector": choice.describe(scene.images.read(name, True))}  # noqa: E731
            return self.cache.arrays("retrieval", key, compute)["vector"]

        vectors = [describe(name) for name in with_progress(scene.names, "Retrieval", self.options.progress)]
        return nearest_pairs(scene.names, np.stack(vectors), choice.neighbours)

    def published_as(self, scene: Scene) -> str | None:
        """The paper's name for a scene, if it has the paper's images and pairs."""
        choice = self._pairs_for(scene)
        if len(scene.names) <= Auto.exhaustive_up_to:
            return scene.published_as if isinstance(choice, Exhaustive) else None
        is_netvlad = type(choice).__name__ == "NetVlad" and vars(choice)["neighbours"] == Auto.neighbours
        return scene.published_as if is_netvlad or choice == Listed(MATCH_LIST) else None

    def _pairs_for(self, scene: Scene) -> Auto | Exhaustive | Listed | Retrieval:
        if isinstance(self.pairs, Auto) and (scene.folder / MATCH_LIST).is_file():
            return Listed(MATCH_LIST)
        if isinstance(self.pairs, Auto) and (
            self.precomputed or len(scene.names) <= self.pairs.exhaustive_up_to
        ):
            return Exhaustive()
        return self.pairs

    def refine(self, scene: Scene, found: Tentative) -> Result:
        """Refine a scene, and record how long its graph took to solve."""
        _load_solver(self.options, self.aligner)
        result = refine_keypoints(
            scene.images, found.keypoints, found.matches, self.options, found.scores, found.shapes or None
        )
        sizes = {"keypoints": len(result._details.graph.points), "matches": result.matches}
        for panel, size in sizes.items():
            self.outcome.plot("run_time", panel, self.variant, [size], [result._details.seconds["solve"]])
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

    def compare_scenes(
        self,
        table: str,
        name: str,
        scenes: Collection[str],
        published_as: str | None = None,
        baseline: str = RAW,
    ) -> None:
        """Add the mean of two or more scenes' rows in `table`, with intervals over the scenes."""
        rows = {(row.dataset, row.variant): row.metrics for row in self.outcome.rows if row.table == table}
        scenes = [scene for scene in scenes if scene not in self.outcome.failures]
        sides = [[rows[scene, variant] for scene in scenes] for variant in (baseline, self.variant)]
        if len(scenes) < 2:
            return
        keys = [key for key in sides[0][0] if all(row.get(key) is not None for side in sides for row in side)]
        raw, refined = (np.array([[row[key] for key in keys] for row in side], float) for side in sides)
        means = lambda values: dict(zip(keys, values.mean(axis=0), strict=True))  # noqa: E731
        self.compare(table, name, raw, refined, means, "scenes", None, published_as, baseline)


def _load_solver(options: Options, aligner: Aligner[Any]) -> None:
    """Solve one match, so that no scene's run time includes loading the compiled code."""
    graph = build_graph(dict.fromkeys("ab", np.zeros((1, 2))), {("a", "b"): np.zeros((1, 2), np.int32)})
    flows = Flows.zeros(1)
    flows.confidence[:] = 1
    solve_graph(graph, flows, options, aligner.multiview)
