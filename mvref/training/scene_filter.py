"""Report, for each scene, the share of matching observations that its depth maps agree with."""

import argparse
import json
import logging
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from mvref.errors import InputError
from mvref.geometry.depth import depth_at, transfer
from mvref.io.megadepth.layouts import find_indices, scene_name
from mvref.io.megadepth.scenes import DepthScene, read_scene
from mvref.io.scene import name_some
from mvref.training.commands import Arguments, exit_code
from mvref.training.samples.store import SceneReader

log = logging.getLogger(__name__)

SAMPLES, THRESHOLD = 100_000, 12.0  # the paper's: pairs of observations, and px
PATIENCE = 200  # pairs of images in a row that give nothing, before a scene is given up
IMAGE_PAIRS = 500  # the samples are spread over about this many, since decoding them is the cost


def main(arguments: Arguments = None) -> int:
    parser = argparse.ArgumentParser("python -m mvref.training.scene_filter", description=__doc__)
    parser.add_argument("--data-root", type=Path, required=True)
    parser.add_argument("--index-dir", type=Path, help="folder of the indices, if it is an unusual one")
    parser.add_argument("--scenes", nargs="+", type=scene_name, help="default: all")
    parser.add_argument("--samples", type=int, default=SAMPLES, help="pairs of observations in each scene")
    parser.add_argument("--threshold", type=float, default=THRESHOLD, help="the largest error, in px")
    parser.add_argument("--min-share", type=float, help="also print the override that excludes those below")
    return exit_code(report, parser, arguments)


def landing_errors(scene: DepthScene, samples: int, rng: np.random.Generator) -> np.ndarray:
    """How far observations that have depth land from their matches, in px; infinite behind the camera."""
    reader, errors, fruitless = SceneReader(scene), [np.empty(0)], 0
    share = math.ceil(samples / np.clip(len(scene.pairs), 1, IMAGE_PAIRS))
    for pair in rng.permutation(scene.pairs):
        if samples <= 0 or fruitless == PATIENCE:
            break
        fruitless += 1
        key0, key1 = scene.pair_keys(pair)
        if (shared := scene.shared_points(key0, key1)) is None:
            continue
        if (view0 := reader.view(key0)) is None or (view1 := reader.view(key1)) is None:
            continue
        rows = rng.permutation(np.flatnonzero(depth_at(view0.depth, shared[0]) > 0))[: min(share, samples)]
        distances = np.linalg.norm(transfer(view0, view1, shared[0][rows])[0] - shared[1][rows], axis=1)
        errors.append(np.where(np.isnan(distances), np.inf, distances))
        samples, fruitless = samples - len(rows), 0 if len(rows) else fruitless
    for cause in reader.unusable.values():
        log.warning("Scene %s goes on without one image. %s", scene.name, cause)
    return np.concatenate(errors)


def report(
    data_root: Path, index_dir: Path | None, scenes: Any, samples: int, threshold: float, min_share: Any
) -> None:
    indices = find_indices(data_root, index_dir)
    if unknown := sorted(set(scenes or ()) - set(indices)):
        raise InputError(f"{data_root}: no index of the scenes {name_some(unknown)}")
    print(f"{'scene':12} {'samples':>8} {'consistent':>11} {'median px':>10}")
    shares = {}
    for name in scenes or indices:
        scene = read_scene(data_root, name, indices[name], min_overlap=0.0)
        errors = landing_errors(scene, samples, np.random.default_rng(0))
        if len(errors):
            shares[name] = np.mean(errors <= threshold)
            print(f"{name:12} {len(errors):8} {shares[name]:11.2%} {np.median(errors):10.2f}", flush=True)
        else:
            cause = "no observation has depth" if scene.observations else "its index lists no observations"
            print(f"{name:12} not measured: {cause if len(scene.pairs) else 'no pair of its images is here'}")
    if not shares:
        raise InputError(f"{data_root}: no scene could be measured")
    if min_share is not None:
        failing = [name for name, share in shares.items() if share < min_share]
        print(f"data.excluded_scenes={json.dumps(failing, separators=(',', ':'))}")


if __name__ == "__main__":
    sys.exit(main())
