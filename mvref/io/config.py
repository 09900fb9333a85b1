"""From a name or a configuration to the class that it describes, ours or another package's.

Only what the user types or configures may come here. Never pass on a name from weights, results or a cache:
importing a module runs it.
"""

import inspect
import json
import re
from collections.abc import Collection, Mapping, Sequence
from importlib import import_module, resources
from pathlib import Path
from typing import Any

from mvref.errors import InputError, needs_torch

_CLASS_NAME = r"[^\W\d]\w*(?:\.\w+)*:\w+"  # package.module:Class
_SHIPPED = Path(str(resources.files("mvref.conf")))
# The arguments that mvref itself gives to the classes of each config group.
_SUPPLIED = {"aligner": ["options"], "feature": ["device", "precision", "threads"], "matcher": ["feature"]}
_SUPPLIED |= {"data": [], "model": [], "task": []}


def shipped_names(group: str) -> list[str]:
    return sorted(file.stem for file in (_SHIPPED / group).glob("*.yaml"))


def find_config(group: str, name: str) -> dict[str, Any]:
    """The `_target_` and settings that `name` stands for in a group, such as "feature".

    It is one of ours, `package.module:Class`, a YAML file, or a config on Hydra's search path.
    """
    if re.fullmatch(_CLASS_NAME, name):
        return {"_target_": name.replace(":", "."), **default_settings(import_class(name), _SUPPLIED[group])}
    from omegaconf import OmegaConf  # here, since most commands start sooner without it

    if name in shipped_names(group):
        config: Any = OmegaConf.to_container(OmegaConf.load(_SHIPPED / group / f"{name}.yaml"), resolve=True)
    else:
        config = _users_config(group, name)
    if not isinstance(config, dict) or not isinstance(config.get("_target_"), str):
        raise InputError(f"{name}: the config of the {group} needs `_target_: package.module.Class`")
    return config


def _users_config(group: str, name: str) -> Any:
    from omegaconf import OmegaConf

    file = Path(name).expanduser().absolute()
    if name.endswith(".yaml") and not file.is_file():
        raise InputError(f"{name}: there is no such config file")
    try:
        if name.endswith(".yaml"):
            root = file.parent.parent if file.parent.name == group else file.parent
            config = compose_config(file.relative_to(root).as_posix(), [], root)
        else:
            config = compose_config(None, [f"+{group}={json.dumps(name)}"])
        return OmegaConf.to_container(config.get(group, config), resolve=True)
    except Exception as error:  # Hydra, OmegaConf and YAML each have their own
        if (known := getattr(error, "options", None)) and name not in known:
            raise InputError(
                f"unknown {group} {name!r}; the {group}s are {', '.join(known)}. "
                "Name one of your own as package.module:Class, or by its .yaml file"
            ) from error
        raise InputError(f"{name}: cannot read the config of the {group}: {error}") from error


def compose_config(name: str | None, overrides: Sequence[str], folder: Path = _SHIPPED) -> Any:
    """Hydra's `compose`, which also searches our configs and those of a Hydra program that is running."""
    from hydra import compose, initialize_config_dir
    from hydra.core.global_hydra import GlobalHydra
    from hydra.core.hydra_config import HydraConfig

    sources = HydraConfig.get().runtime.config_sources if HydraConfig.initialized() else ()
    search = ["pkg://mvref.conf", *(f"{one.schema}://{one.path}" for one in sources if one.path)]
    running, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None  # it allows one at a time
    try:
        with initialize_config_dir(str(folder), version_base="1.3"):
            return compose(name, [*overrides, f"hydra.searchpath={json.dumps(search, ensure_ascii=False)}"])
    finally:
        GlobalHydra.instance().hydra = running


def register_classes(arguments: Sequence[str]) -> None:
    """Let Hydra take `feature=package.module:Class`, and its like among `arguments`, for a config."""
    from hydra.core.config_store import ConfigStore

    for argument in arguments:
        group, _, values = argument.lstrip("+").partition("=")
        for name in re.findall(_CLASS_NAME, values) if group in _SUPPLIED else ():
            config = find_config(group, name)
            if group == "data":
                config["defaults"] = ["shared", "_self_"]
            if group == "task":
                config["name"] = config.get("name") or name.rpartition(":")[2].lower()
            ConfigStore.instance().store(name, config, group)


def import_class(name: str) -> Any:
    """`name` is `package.module:Class`, or has a dot for the colon, as a `_target_` does."""
    module, _, attribute = name.replace(":", ".").rpartition(".")
    try:
        with needs_torch(attribute):
            found = getattr(import_module(module), attribute, None) if module.strip(".") else None
    except ImportError as error:
        raise InputError(f"cannot import {name}: {error}. Is its package installed here?") from error
    if not inspect.isclass(found):
        raise InputError(f"{name}: there is no such class")
    if missing := sorted(getattr(found, "__abstractmethods__", ())):
        raise InputError(f"{name} does not implement {', '.join(missing)}")
    return found


def default_settings(target: type, supplied: Collection[str] = ()) -> dict[str, Any]:
    """The constructor's defaults, where a config can hold them. Hydra's `???` stands for none."""
    return {
        name: "???" if parameter.default is parameter.empty else parameter.default
        for name, parameter in _parameters(target).items()
        if name not in supplied and (parameter.default is parameter.empty or is_plain(parameter.default))
    }


def is_plain(value: object) -> bool:
    """Whether JSON and YAML can hold it."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and is_plain(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def check_settings(target: type, settings: Mapping[str, Any], supplied: Collection[str] = ()) -> None:
    known = [name for name in _parameters(target) if name not in supplied]
    if unknown := sorted(map(str, set(settings) - set(known))):
        choice = f"its settings are {', '.join(known)}" if known else "it has none"
        raise InputError(f"{target.__name__} has no setting {', '.join(unknown)}; {choice}")
    given = default_settings(target, supplied) | dict(settings)
    if missing := [name for name, value in given.items() if isinstance(value, str) and value == "???"]:
        raise InputError(f"{target.__name__} needs a value for its setting {', '.join(missing)}")


def _parameters(target: type) -> dict[str, inspect.Parameter]:
    _, *parameters = inspect.signature(target.__init__).parameters.values()  # type: ignore[misc]
    return {one.name: one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)}


def instantiate(config: Mapping[str, Any], base: type = object, **arguments: object) -> Any:
    """The dataclass that `_target_` names, made from the other keys and `arguments`.

    Hydra's function of this name would wrap an `InputError`, and takes long to import.
    """
    settings = dict(config)
    target: Any = import_class(name := str(settings.pop("_target_")))
    if not issubclass(target, base):
        raise InputError(f"{name} does not derive from mvref.{base.__name__}")
    declared = getattr(target, "__dataclass_fields__", None)
    if declared is None or _parameters(target).keys() - declared:
        raise InputError(f"{name} must be a dataclass with its settings as fields, which cache keys record")
    check_settings(target, settings, arguments)
    return target(**settings, **arguments)
