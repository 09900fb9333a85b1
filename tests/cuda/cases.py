"""Every model, aligner and feature that mvref ships, each as a small job for any device."""

from functools import cache
from unittest.mock import patch

import numpy as np
import torch
from omegaconf import OmegaConf
from PIL import Image

from mvref.aligners import create_aligner
from mvref.aligners.base import PairMatches
from mvref.evaluation.alignment.rendered import render_pair
from mvref.features import feature_names, load_feature
from mvref.geometry.rendering.scenes import procedural_textures
from mvref.io.config import find_config, shipped_names
from mvref.options import Options
from tests.training.helpers import QUIET, configure

MODELS, ALIGNERS, FEATURES = shipped_names("model"), shipped_names("aligner"), feature_names()
STEPS = 2
THRESHOLDS = ("threshold", "min_reliability", "min_repeatability")  # that random weights would not reach
# Each is applied to the configs that have the key.
SMALL = {
    "model.pretrained": "false",
    "schedule.frozen_epochs": 0,
    "data.num_workers": 0,
    "data.batch_size": 2,
    "data.pairs_per_epoch": 8,
    "data.validation_pairs": 2,
    "data.rendered_scenes": 0,
    "validation.pairs": 1,
    "validation.matches": 32,
}
SMALL_VIEWS = {"data.scene_count": 2, "data.solids": 2, "data.views": 3, "data.patches": 16}


@cache
def _experiments():
    return {name: configure(f"experiment={name}") for name in shipped_names("experiment")}


def _experiment_of(model):
    """One that trains this model or another of its class, and if possible one that needs no MegaDepth."""
    target = configure(f"model={model}").model._target_
    configs = _experiments()
    fitting = [name for name, config in configs.items() if config.model._target_ == target]
    return min(
        fitting or ["smoke"], key=lambda name: (name != "smoke", "megadepth" in configs[name].data_root)
    )


def training_overrides(model, cache_dir):
    """For a run of a few steps and one validation, on data made up in `cache_dir`."""
    chosen = [f"experiment={_experiment_of(model)}", f"model={model}"]
    config = configure(*chosen)
    small = {k: v for k, v in SMALL.items() if OmegaConf.select(config, k, default=None) is not None}
    if config.data.get("views"):
        small |= SMALL_VIEWS | {"data.validation_scenes": "['0000']"}
    if not (photos := cache_dir / "made-up").exists():
        photos.mkdir(parents=True)
        for number, texture in enumerate(procedural_textures(np.random.default_rng(0), 5, 192)):
            Image.fromarray(texture).save(photos / f"{number}.png")
    short = {"schedule.epochs": 1, "trainer.limit_train_batches": STEPS, "trainer.limit_val_batches": 1}
    places = [f"data_root='{photos}'", f"cache_dir='{cache_dir}'"]
    return [*chosen, *(f"{key}={value}" for key, value in (small | short).items()), *places, *QUIET]


@cache
def pair():
    return render_pair("edges", procedural_textures(np.random.default_rng(0), 2, 192), 0, (160, 120), 60)


def aligned(name, device, count):
    """The flows of the first `count` matches, and the offsets that `locate` gives."""
    aligner = create_aligner(Options(aligner=name, device=device, threads=1))
    images = [image if aligner.color else image[..., 1].copy() for image in (pair().image0, pair().image1)]
    views, rows = [aligner.prepare(image) for image in images], np.flatnonzero(pair().fixable)[:count]
    matches = PairMatches(pair().points0[rows], pair().points1[rows])
    return aligner.align(*views, matches), aligner.locate(*views, matches)[0]


def extracted(name, device, size):
    """The features of a picture, and their matches with themselves.

    A network has random weights, from the first seed with which it finds anything.
    """
    lowered = {key: 0.001 for key in THRESHOLDS if key in find_config("feature", name)}
    for seed in range(10):
        feature = load_feature(name, device=device, threads=1, **lowered)
        torch.manual_seed(seed)
        with patch.object(feature, "load", create=True):
            features = feature.extract(np.ascontiguousarray(pair().image0[:size, :size]))
        if len(features):
            break
    return features, feature.match(features, features)
