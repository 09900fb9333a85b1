"""Settings that a user has changed and a task does not read, so that no table seems to have measured them.

A task lists what it does not read in `ignores`: keys such as "refine.partition", or whole groups. Where that
depends on the data, `ignores` is a method that takes their folder.
"""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

from mvref.features import feature_names
from mvref.io.config import find_config

# Of the match graph and its solver, which tasks on single pairs of images never build.
MULTIVIEW = tuple(
    f"refine.{name}"
    for name in ("rounds", "partition", "intra_scale", "inter_scale", "constant_flow", "solver", "slurm")
)
MATCH_FILTER = ("feature.max_ratio", "feature.min_similarity")
_DEFAULT_CHOICES = {"feature": "sift", "matcher": "nearest", "pairs": "auto"}


def is_among(key: str, keys: Iterable[str]) -> bool:
    """Whether it is one of them, or lies below one."""
    return any(key == other or key.startswith(f"{other}.") for other in keys)


def ignored_settings(
    config: dict[str, Any], options: dict[str, Any], ignores: Collection[str]
) -> dict[str, Any]:
    """Those of `ignores` that are not at their defaults. `options` holds the defaults of `refine`."""
    defaults: dict[str, Any] = {"seed": 0, "refine": options, "precomputed": {"check": True}}
    changed = {}
    for group, choice in _DEFAULT_CHOICES.items():
        chosen, defaults[group] = config[group], find_config(group, choice)
        if chosen["_target_"] == defaults[group]["_target_"]:
            continue
        name = chosen.get("name") or chosen["_target_"].rpartition(".")[2].lower()
        if group in ignores:
            changed[group] = name
        defaults[group] = find_config(group, name) if group == "feature" and name in feature_names() else {}
    given = {group: config[group] for group in defaults if group in config}
    for key, value, default in _leaves(given, defaults):
        if value != default and is_among(key, ignores) and not is_among(key, changed):
            changed[key] = value
    return changed


def _leaves(config: dict[str, Any], defaults: Any, prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    for key, value in config.items():
        default = defaults.get(key) if isinstance(defaults, dict) else None
        if isinstance(value, dict):
            yield from _leaves(value, default, f"{prefix}{key}.")
        else:
            yield prefix + key, value, default
