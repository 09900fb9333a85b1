"""Making the object that a part of a configuration describes."""

from collections.abc import Mapping
from dataclasses import fields
from importlib import import_module
from typing import Any

from mvref.errors import InputError, needs_torch


def instantiate(config: Mapping[str, Any], **arguments: object) -> Any:
    """The dataclass that `_target_` names, made from the other keys and `arguments`.

    Hydra's function of this name would wrap an `InputError`, and takes long to import.
    """
    settings = dict(config)
    module, _, name = settings.pop("_target_").rpartition(".")
    with needs_torch(name):
        target = getattr(import_module(module), name, None)
    if target is None:
        raise InputError(f"_target_: {module} has no class {name}")
    known = [field.name for field in fields(target) if field.name not in arguments]
    if unknown := sorted(set(settings) - set(known)):
        choice = f"its settings are {', '.join(known)}" if known else "it has none"
        raise InputError(f"{name} has no setting {', '.join(unknown)}; {choice}")
    return target(**settings, **arguments)
