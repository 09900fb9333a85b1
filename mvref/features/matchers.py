"""The interface of a matcher, and the paper's."""

from dataclasses import dataclass
from typing import Any, Protocol

from mvref.features.base import Feature, Features
from mvref.features.matching import Matches, match_descriptors
from mvref.resolution import Size


class Matcher(Protocol):
    def match(self, features0: Features, features1: Features, size0: Size, size1: Size) -> Matches: ...

    def identity(self) -> dict[str, Any]:
        """Everything but the features that decides what `match` returns."""

    def unfiltered(self) -> "Matcher":
        """The matcher for protocols that ask for no ratio or similarity test."""


@dataclass(frozen=True)
class NearestNeighbours:
    feature: Feature
    filtered: bool = True

    def match(self, features0: Features, features1: Features, size0: Size, size1: Size) -> Matches:
        if self.filtered:
            return self.feature.match(features0, features1)
        return match_descriptors(features0.descriptors, features1.descriptors, gpu=self.feature.gpu)

    def identity(self) -> dict[str, Any]:
        limits = [self.feature.max_ratio, self.feature.min_similarity]
        return {"matcher": "nearest", "filter": limits if self.filtered else [None, None]}

    def unfiltered(self) -> "NearestNeighbours":
        return NearestNeighbours(self.feature, filtered=False)
