"""Local features by name, with the settings and the match filter of `conf/feature/<name>.yaml`.

feature = load_feature("sift")
features0 = feature.extract(image0)  # uint8, grey or RGB; `feature.color` says which it uses
features1 = feature.extract(image1)
matches = feature.match(features0, features1)
features0.keypoints[matches.indices[:, 0]]
"""

from collections.abc import Mapping
from typing import Any

from mvref.errors import InputError
from mvref.features.base import Feature, Features
from mvref.features.matchers import Matcher
from mvref.features.matching import Matches
from mvref.io.config import find_config, import_class, instantiate, shipped_names

__all__ = ["Feature", "Features", "Matcher", "Matches", "feature_names", "load_feature", "load_matcher"]


def feature_names() -> list[str]:
    return shipped_names("feature")


def load_feature(name: str, **overrides: Any) -> Feature:
    """The feature that `find_config` finds. `overrides` replace its settings, `device` or `threads`."""
    return instantiate(find_config("feature", name) | overrides, Feature)


def load_matcher(name: str, feature: Feature, /, **overrides: Any) -> Matcher:
    return create_matcher(find_config("matcher", name) | overrides, feature)


def create_matcher(config: Mapping[str, Any], feature: Feature) -> Matcher:
    """The matcher of a config. Any class with the methods of `Matcher` will do."""
    if not all(hasattr(import_class(config["_target_"]), name) for name in ("match", "unfiltered")):
        raise InputError(f"{config['_target_']} does not derive from mvref.Matcher")
    return instantiate(config, feature=feature)
