"""Local features by name, with the settings and the match filter of `conf/feature/<name>.yaml`.

feature = load_feature("sift")
features0 = feature.extract(image0)  # uint8, grey or RGB; `feature.color` says which it uses
features1 = feature.extract(image1)
matches = feature.match(features0, features1)
features0.keypoints[matches.indices[:, 0]]
"""

from collections.abc import Mapping
from importlib import resources
from typing import Any

from mvref.errors import InputError
from mvref.features.base import Feature, Features
from mvref.features.matching import Matches
from mvref.io.config import instantiate

__all__ = ["Feature", "Features", "Matches", "create_feature", "feature_names", "load_feature"]


def feature_names() -> list[str]:
    files = (resources.files("mvref.conf") / "feature").iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))


def load_feature(name: str, **overrides: Any) -> Feature:
    """`overrides` replace keys of the feature's YAML, or set `device` and `threads`."""
    from omegaconf import OmegaConf  # here, since refining cameras starts sooner without it

    if name not in feature_names():
        raise InputError(f"unknown feature {name!r}; the features are {', '.join(feature_names())}")
    text = (resources.files("mvref.conf") / "feature" / f"{name}.yaml").read_text(encoding="utf-8")
    config: Any = OmegaConf.to_container(OmegaConf.create(text), resolve=True)
    return create_feature(config | overrides)


def create_feature(config: Mapping[str, Any]) -> Feature:
    """The class that `_target_` names, made from the other keys."""
    return instantiate(config)
