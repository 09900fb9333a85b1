"""A feature that no config names: SIFT on a lattice of 3 px, so that there is a known error to remove."""

from dataclasses import dataclass, replace

from mvref.features.sift import Sift

COARSE = "feature._target_=tests.evaluation.coarse.Coarse"


@dataclass(kw_only=True)
class Coarse(Sift):
    def detect(self, image):
        found = super().detect(image)
        return replace(found, keypoints=3 * (found.keypoints / 3).round(), shapes=None)
