"""One evaluation, from its configuration to its files."""

import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mvref.aligners import aligner_class, name_and_settings
from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.download import download_hpatches
from mvref.evaluation.datasets.layouts import LAYOUTS, missing_dataset
from mvref.evaluation.gather import RESULTS, write_results
from mvref.evaluation.ignored import MATCH_FILTER, ignored_settings
from mvref.evaluation.outcome import RAW, Outcome
from mvref.evaluation.precomputed import Precomputed
from mvref.evaluation.task import Task
from mvref.evaluation.weights import takes
from mvref.features import Feature, create_feature, create_matcher
from mvref.io.config import instantiate
from mvref.io.outputs.cache import Cache
from mvref.io.outputs.record import Record
from mvref.io.provenance import provenance
from mvref.options import Options


def prepare(config: dict[str, Any]) -> tuple[Task, Options, Path | None]:
    """The task, its options and the folder of its data, checked."""
    task = instantiate(config["task"], Task)
    task.name = task.name or type(task).__name__.lower()
    options = task.options_type.of(**_with_aligner(config)["refine"])
    if not isinstance(config["seed"], int) or not 0 <= config["seed"] < 2**31:
        raise InputError(f"seed must be a whole number from 0 to 2147483647, not {config['seed']!r}")
    if config["variant"] == RAW:
        raise InputError(f"variant names the refined keypoints, so it cannot be {RAW}")
    for key in ("download", "allow_seen"):
        if not isinstance(config.get(key, False), bool):
            raise InputError(f"{key} must be true or false, not {config[key]!r}")
    return task, options, None if config["data_root"] is None else _dataset_root(config, task)


def evaluate(config: dict[str, Any], output: Path, in_sweep: bool = False) -> Outcome:
    """`config` is `conf/evaluate.yaml`, composed and resolved. A sweep's weights go only to their aligner."""
    (record := Record(output)).check(RESULTS)
    task, options, root = prepare(config)
    config = _with_aligner(config)
    hardware = {"device": options.device, "precision": options.precision, "threads": options.threads}
    feature = create_feature(config["feature"] | hardware)
    matcher = create_matcher(config["matcher"], feature)
    unread = [*task.unread(root), *(f"refine.{name}" for name in options.unread)]
    if in_sweep and options.weights and not takes(options.aligner, str(options.weights)):
        unread.append("refine.weights")
    if "refine.weights" in unread:
        options = replace(options, weights=None)
    outcome = _outcome(task, unread, feature, options, config)

    cache = Cache(Path(str(config["cache_dir"])).expanduser())
    chosen = [config["scenes"]] if isinstance(config["scenes"], str | int) else config["scenes"]
    context = Context(
        feature=feature,
        matcher=matcher,
        pairs=instantiate(config["pairs"]),
        options=replace(options, work_dir=options.work_dir or cache.root / "flows"),
        variant=str(config["variant"]),
        seed=config["seed"],
        data_root=root or Path(str(config["data_dir"]), task.dataset),
        has_data=root is not None,
        layout=_layout(task),
        chosen=[str(scene) for scene in chosen] if chosen else None,
        cache=cache,
        output=output,
        record=record,
        outcome=outcome,
        unread=unread,
        allow_seen=config.get("allow_seen", False),
        precomputed=_precomputed(config),
    )
    pycolmap.logging.minloglevel = 3  # what fails is raised, and reported with its scene
    _say_device(context)
    task.run(context)
    write_results(output, [outcome], context.pictures, with_metrics=True)
    return outcome


def _outcome(
    task: Task, unread: list[str], feature: Feature, options: Options, config: dict[str, Any]
) -> Outcome:
    """An outcome with no figures yet. Warns of the settings that it will not reflect."""
    ignores = list(unread)
    if config["matcher"]["_target_"].endswith(".LightGlue"):
        ignores += MATCH_FILTER
    feature_name, label = feature.name, "" if "feature" in ignores else _label(feature.name, config)
    if "precomputed" not in ignores and (stored := _precomputed(config)):
        ignores += ["feature", "matcher"]
        file = Path(str(stored.matches)).expanduser()  # other programs give all their files one name
        feature_name, label = "precomputed", f"{file.parent.name}/" * file.is_absolute() + file.stem
    ignored = ignored_settings(config, asdict(type(options)()), ignores)
    if ignored:
        listed = ", ".join(f"{key}={value}" for key, value in ignored.items())
        print(f"warning: task={task.name} ignores {listed}. Its table will say so.", file=sys.stderr)
    return Outcome(
        task.name,
        feature_name,
        str(config["label"] or label),
        config,
        aligner="" if "refine.aligner" in ignores else options.aligner,
        ignored=ignored,
        mvref=provenance(),
        titles=dict(task.titles),
        digits=dict(task.digits),
        plots=dict(task.plots),
    )


def _precomputed(config: dict[str, Any]) -> Precomputed | None:
    files = config.get("precomputed") or {}
    if files.get("features") and not files.get("matches"):
        raise InputError("precomputed.features needs precomputed.matches")
    return (
        Precomputed(files["matches"], files.get("features"), files.get("check", True))
        if files.get("matches")
        else None
    )


def _with_aligner(config: dict[str, Any]) -> dict[str, Any]:
    """The config with its group `aligner`, if one was chosen, turned into the options that it stands for."""
    if not config.get("aligner"):
        return config
    name, settings = name_and_settings(config["aligner"])
    settings |= config["refine"]["aligner_settings"] or {}
    refine = config["refine"] | {"aligner": name, "aligner_settings": settings or None}
    return {key: value for key, value in config.items() if key != "aligner"} | {"refine": refine}


def _dataset_root(config: dict[str, Any], task: Task) -> Path:
    root = Path(str(config["data_root"])).expanduser().absolute()
    if config.get("download") and task.dataset == "hpatches":
        download_hpatches(root)
    if not root.is_dir():
        raise missing_dataset(root, _layout(task))
    return root.resolve() if root.name == ".." else root


def _layout(task: Task) -> str:
    return task.layout or LAYOUTS.get(task.dataset, f"    that of the dataset {task.dataset}")


def _say_device(context: Context) -> None:
    """Only if the feature, matcher, pairs or aligner is a network, and so has imported torch."""
    aligner_class(context.options.aligner)
    if context.options.progress and "torch" in sys.modules:
        from mvref.models.devices import explain_device

        print(explain_device(context.options.device), file=sys.stderr)


def _label(name: str, config: dict[str, Any]) -> str:
    """The feature's name, with any learned matcher."""
    matcher = config["matcher"]["_target_"].rpartition(".")[2].lower()
    return name if matcher == "nearestneighbours" else f"{name} + {matcher}"
