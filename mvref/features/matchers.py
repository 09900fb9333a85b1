"""The interface of a matcher, and the paper's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

from mvref.features.base import Feature, Features
from mvref.features.matching import Matches, match_descriptors
from mvref.io.outputs.cache import code_digest
from mvref.resolution import Size


@dataclass
class Matcher(ABC):
    """A subclass is a dataclass too. Its further fields are its settings, and the keys of its YAML."""

    feature: Feature

    revision: ClassVar[int] = 1  # raise it when results change, so that cached matches are made again
    needs_images: ClassVar[bool] = False  # if so, `match` also gets `images=`: both, as uint8 RGB

    @abstractmethod
    def match(self, features0: Features, features1: Features, size0: Size, size1: Size) -> Matches:
        """The sizes are the images' width and height."""

    def identity(self) -> dict[str, Any]:
        """Everything but the features that decides what `match` returns."""
        settings = {one.name: getattr(self, one.name) for one in fields(self) if one.name != "feature"}
        return {
            "matcher": [code_digest(type(self)), self.revision],
            "settings": settings,
            "filter": [self.feature.max_ratio, self.feature.min_similarity],
        }

    def unfiltered(self) -> "Matcher":
        """The matcher for protocols that ask for no ratio or similarity test."""
        return self


@dataclass
class NearestNeighbours(Matcher):
    filtered: bool = True

    def match(self, features0: Features, features1: Features, size0: Size, size1: Size) -> Matches:
        if self.filtered:
            return self.feature.match(features0, features1)
        return match_descriptors(features0.descriptors, features1.descriptors, gpu=self.feature.gpu)

    def identity(self) -> dict[str, Any]:
        if type(self) is not NearestNeighbours:
            return super().identity()
        limits = [self.feature.max_ratio, self.feature.min_similarity]
        return {"matcher": "nearest", "filter": limits if self.filtered else [None, None]}

    def unfiltered(self) -> "NearestNeighbours":
        return replace(self, filtered=False)
