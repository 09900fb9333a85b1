"""One evaluation, from its configuration to its files."""

import sys
from collections.abc import Collection
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from mvref.aligners import aligner_class, name_and_settings
from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.layouts import LAYOUTS, missing_dataset
from mvref.evaluation.datasets.sequences import download_hpatches
from mvref.evaluation.gather import RESULTS, write_results
from mvref.evaluation.matches import Precomputed
from mvref.evaluation.outcome import RAW, Outcome, flattened, is_among
from mvref.evaluation.task import MATCH_FILTER, Task, check
from mvref.evaluation.weights import takes
from mvref.features import Feature, create_matcher, feature_names
from mvref.io.config import find_config, instantiate
from mvref.io.outputs.record import Record
from mvref.io.provenance import provenance
from mvref.options import Options


def prepare(config: dict[str, Any]) -> tuple[Task, Options, Path | None]:
    """The task, its options and the folder of its data, checked."""
    task = instantiate(config["task"], Task)
    task.name = task.name or type(task).__name__.lower()
    options = task.options_type.of(**_with_aligner(config)["refine"])
    check("seed", config["seed"], Annotated[int, Field(ge=0, lt=2**31)])
    for key in ("download", "allow_seen"):
        check(key, config[key], bool)
    if config["variant"] == RAW:
        raise InputError(f"variant names the refined keypoints, so it cannot be {RAW}")
    if config["precomputed"]["features"] and not config["precomputed"]["matches"]:
        raise InputError("precomputed.features needs precomputed.matches")
    if config["data_root"] is None:
        return task, options, None
    root = Path(str(config["data_root"])).expanduser().absolute()
    if config["download"] and task.dataset == "hpatches":
        download_hpatches(root)
    if not root.is_dir():
        raise missing_dataset(root, _layout(task))
    return task, options, root.resolve() if root.name == ".." else root


def evaluate(config: dict[str, Any], output: Path, in_sweep: bool = False) -> Outcome:
    """Run `conf/evaluate.yaml`, composed and resolved. A sweep's weights go only to their aligner."""
    Record(output).check(RESULTS)
    task, options, root = prepare(config)
    config, ignores = _with_aligner(config), list(task.unread(root))
    if in_sweep and options.weights and not takes(options.aligner, str(options.weights)):
        ignores.append("refine.weights")
    options = replace(options, weights=None) if "refine.weights" in ignores else options
    hardware = {"device": options.device, "precision": options.precision, "threads": options.threads}
    matcher = create_matcher(config["matcher"], instantiate(config["feature"] | hardware, Feature))

    feature, kind = matcher.feature.name, type(matcher).__name__.lower()
    label = "" if "feature" in ignores else feature + f" + {kind}" * (kind != "nearestneighbours")
    ignores += MATCH_FILTER if kind == "lightglue" else ()
    stored = Precomputed(**config["precomputed"]) if config["precomputed"]["matches"] else None
    if stored and "precomputed" not in ignores:
        ignores += ["feature", "matcher"]
        file = Path(str(stored.matches)).expanduser()  # other programs give all their files one name
        feature, label = "precomputed", f"{file.parent.name}/" * file.is_absolute() + file.stem
    outcome = Outcome(task.name, feature, str(config["label"] or label), config, mvref=provenance())
    outcome.aligner = "" if "refine.aligner" in ignores else options.aligner
    outcome.titles, outcome.digits, outcome.plots = dict(task.titles), dict(task.digits), dict(task.plots)
    outcome.ignored = _changed(config, task, ignores)
    if listed := ", ".join(f"{key}={value}" for key, value in outcome.ignored.items()):
        print(f"warning: task={task.name} ignores {listed}. Its table will say so.", file=sys.stderr)

    context = Context(options, root, _layout(task), ignores, matcher, stored, output, outcome)
    aligner_class(options.aligner)
    if options.progress and "torch" in sys.modules:  # the feature, matcher, pairs or aligner is a network
        from mvref.models.devices import explain_device

        print(explain_device(options.device), file=sys.stderr)
    pycolmap.logging.minloglevel = 3  # what fails is raised, and reported with its scene
    task.run(context)
    write_results(output, [outcome], context.pictures, with_metrics=True)
    return outcome


def _layout(task: Task) -> str:
    return task.layout or LAYOUTS.get(task.dataset, f"    that of the dataset {task.dataset}")


def _changed(config: dict[str, Any], task: Task, keys: Collection[str]) -> dict[str, Any]:
    """The settings among `keys` that are not at their defaults. Another class stands for its whole group."""
    usual = flattened({"seed": 0, "refine": asdict(task.options_type()), "precomputed": {"check": True}})
    changed: dict[str, Any] = {}
    for group, choice in {"feature": "sift", "matcher": "nearest", "pairs": "auto"}.items():
        if config[group]["_target_"] != find_config(group, choice)["_target_"]:
            choice = config[group].get("name") or config[group]["_target_"].rpartition(".")[2].lower()
            changed |= {group: choice} if group in keys else {}
        if choice in (feature_names() if group == "feature" else ("nearest", "auto")):
            usual |= flattened({group: find_config(group, choice)})
    for key, value in flattened(config).items():
        if value != usual.get(key) and is_among(key, keys) and not is_among(key, changed):
            changed[key] = value
    return changed


def _with_aligner(config: dict[str, Any]) -> dict[str, Any]:
    """The config with its group `aligner`, if one was chosen, turned into the options that it stands for."""
    if not config.get("aligner"):
        return config
    name, settings = name_and_settings(config["aligner"])
    settings |= config["refine"]["aligner_settings"] or {}
    refine = config["refine"] | {"aligner": name, "aligner_settings": settings or None}
    return {key: value for key, value in config.items() if key != "aligner"} | {"refine": refine}
