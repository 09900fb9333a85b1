"""The settings that a run records, and which of them a resumed run may change."""

from collections.abc import Iterable, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from mvref.io.provenance import without_paths

Settings = dict[str, Any]  # by dotted key

# These say where a run happens and what is done with it, and leave its weights as they are.
_UNRECORDED = ("output_dir", "cache_dir", "data.cache_dir", "ckpt_path", "logger", "train", "evaluate")
_MAY_CHANGE = ("name", "threads", "compile", "callbacks", "schedule.epochs", "data.num_workers", "trainer")
_FIXED_IN_TRAINER = (
    "trainer.precision",
    "trainer.sync_batchnorm",
    "trainer.accumulate_grad_batches",
    "trainer.gradient_clip_val",
    "trainer.gradient_clip_algorithm",
    "trainer.overfit_batches",
    "trainer.limit_train_batches",
    "trainer.limit_val_batches",
)


def recorded_settings(config: DictConfig) -> Settings:
    settings = _flattened(OmegaConf.to_container(config, resolve=True))
    return without_paths({key: value for key, value in settings.items() if not _is_under(key, _UNRECORDED)})


def differences(before: Settings, now: Settings, keys: Iterable[str]) -> list[str]:
    """Those of `keys` that a resumed run must not change, and does, in words."""
    return [
        f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
        for key in sorted(filter(_is_fixed, keys))
        if _comparable(before.get(key)) != _comparable(now.get(key))
    ]


def hydra_settings(folder: Path) -> tuple[Settings, bool]:
    """The settings in a folder's `.hydra`, and whether this command repeats the one recorded there."""
    config_file, overrides_file = (folder / ".hydra" / f"{name}.yaml" for name in ("config", "overrides"))
    if not (config_file.is_file() and overrides_file.is_file()):
        return {}, False
    config, before = OmegaConf.load(config_file), OmegaConf.load(overrides_file)
    keys = filter(_is_fixed, _flattened(OmegaConf.to_container(config)))
    values = OmegaConf.create({key: OmegaConf.select(config, key) for key in keys})
    now = HydraConfig.get().overrides.task if HydraConfig.initialized() else []
    changed = (str(one).lstrip("+~").partition("=")[0] for one in {*before} ^ {*now})
    return without_paths(OmegaConf.to_container(values)), not any(map(_is_fixed, changed))


def _is_fixed(key: str) -> bool:
    return key in _FIXED_IN_TRAINER or not _is_under(key, _UNRECORDED + _MAY_CHANGE)


def _is_under(key: str, groups: Iterable[str]) -> bool:
    return any(f"{key}.".startswith(f"{group}.") for group in groups)


def _comparable(value: Any) -> Any:
    """An absolute path is recorded as its last name, so a relative one is compared by that too."""
    return PureWindowsPath(value).name if isinstance(value, str) else value


def _flattened(node: Any, prefix: str = "") -> Settings:
    if not isinstance(node, Mapping):
        return {prefix.removesuffix("."): node}
    return {key: value for name in node for key, value in _flattened(node[name], f"{prefix}{name}.").items()}
