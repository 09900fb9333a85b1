"""Validating a model as an aligner on fixed hard pairs, beside no refinement and `affine`."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np

from mvref.aligners import ALIGNERS, aligner_class, create_aligner, model_names, name_and_settings
from mvref.aligners.base import Aligner
from mvref.errors import InputError
from mvref.evaluation.alignment import rendered
from mvref.evaluation.alignment.pairs import TruePair
from mvref.evaluation.alignment.scores import THRESHOLDS, score
from mvref.geometry.rendering.scenes import procedural_textures
from mvref.io.outputs.cache import Cache, digest
from mvref.models.base import Model
from mvref.models.storage import export_model
from mvref.options import Options
from mvref.training.augmentation import check_range

METRIC = "error_rate"  # the percentage of fixable matches that end beyond a threshold, averaged over those
_STREAM = 0x76616C69  # of the random numbers, apart from training's and the benchmark's
_MEASURES = (*(f"within_{limit}px" for limit in THRESHOLDS), "median_px", "worse", "left_alone")


def aligner_of(model: Model, config: Any) -> tuple[str, dict[str, Any]] | None:
    """The name and settings in a config of the group `aligner`, or else of the aligner that runs `model`."""
    if config:
        name, settings = name_and_settings(config)
        if model.name not in model_names(aligner_class(name)):
            raise InputError(f"the aligner {name} does not run the model {model.name}")
        return name, settings
    kinds = [*map(aligner_class, ALIGNERS), *subclasses(Aligner)]
    exact = (kind for kind in kinds if getattr(kind, "model_class", None) is type(model))
    kind = next(exact, None) or next((kind for kind in kinds if model.name in model_names(kind)), None)
    return name_and_settings({"_target_": f"{kind.__module__}.{kind.__name__}"}) if kind else None


@dataclass
class HardPairs:
    """`pairs` of each kind, real and synthetic, with up to `matches` in each. No seed changes them."""

    options: Options  # which name the aligner
    cache_dir: Path
    pairs: int
    matches: int
    _sets: dict[str, list[TruePair]] = field(default_factory=dict)
    _baselines: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_range("validation.pairs", self.pairs, 1, whole=True)
        check_range("validation.matches", self.matches, 16, 4000, whole=True)

    def measure(self, model: Model, data: Any, device: str) -> dict[str, float]:
        if not self._sets:
            rng, views = np.random.default_rng(_STREAM), data.validation_views(self.pairs)
            real = [rendered.matched(name, "real", both, rng, self.matches) for name, *both in views]
            sets = {"real": real, "synthetic": self._synthetic()}
            usable = {kind: [one for one in pairs if one.fixable.any()] for kind, pairs in sets.items()}
            self._sets = {kind: pairs for kind, pairs in usable.items() if pairs}
            if not self._sets:
                raise InputError("no match of the validation pairs can be scored; raise validation.matches")
            affine = create_aligner(Options(threads=self.options.threads))
            self._baselines = self._scores(None, "_raw") | self._scores(affine, "_affine")
        with tempfile.TemporaryDirectory() as folder:  # so that it is validated just as it will be used
            export_model(model, weights := Path(folder, "weights.safetensors"))
            aligner = create_aligner(replace(self.options, weights=weights, device=device))
            return self._scores(aligner, "") | self._baselines

    def _scores(self, aligner: Any, suffix: str) -> dict[str, float]:
        scores: dict[str, float] = {}
        for kind, pairs in self._sets.items():
            measures = score(aligner, pairs)
            scores |= {f"{kind}/{name}{suffix}": measures[name] for name in _MEASURES}
            within = [measures[f"within_{limit}px"] for limit in THRESHOLDS]
            scores[f"{kind}/{METRIC}{suffix}"] = 100 - float(np.mean(within))
        mean = np.mean([scores[f"{kind}/{METRIC}{suffix}"] for kind in self._sets])
        return scores | {METRIC + suffix: float(mean)}

    def _synthetic(self) -> list[TruePair]:
        """Rendered pairs, whose size keeps the matches as dense as in the benchmark."""
        step = max(round(8 * self.matches**0.5), 48)
        textures = cache(lambda: procedural_textures(np.random.default_rng(_STREAM)))

        def render(kind: str, seed: int) -> dict[str, np.ndarray]:
            return rendered.render_pair(kind, textures(), seed, (4 * step, 3 * step), self.matches).arrays()

        store, pairs = Cache(self.cache_dir), []
        for seed, kind in enumerate(islice(cycle(rendered.KINDS), self.pairs), _STREAM):
            key = digest(rendered.VERSION, kind, seed, self.matches)
            arrays = store.arrays("validation", key, partial(render, kind, seed))
            pairs.append(TruePair(f"{kind}/{seed}", kind, **arrays))
        return pairs


def subclasses(base: type[Any]) -> Iterator[Any]:
    """The subclasses that have been imported, each before those that derive from it."""
    for kind in base.__subclasses__():
        yield kind
        yield from subclasses(kind)
