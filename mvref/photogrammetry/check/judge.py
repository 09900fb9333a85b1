"""The judge of one capture: it gathers evidence from the photos once, and then weighs any cameras on it."""

import logging
import time
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mvref.io.images.image_set import ImageSet
from mvref.io.scene import MatchedKeypoints
from mvref.options import Options
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.evidence import Evidence, gather_evidence
from mvref.photogrammetry.check.fit import Fit
from mvref.photogrammetry.check.fixed import find_fixed_parts
from mvref.photogrammetry.check.matches import Matching, reduced_photo
from mvref.photogrammetry.stereo.photos import Photos
from mvref.threads import Threads

log = logging.getLogger(__name__)


class Judge:
    """`photos` and `matching` may be shared with a method, to spare it the same work.

    `cameras` are those of `names`. They set only the size of the pixels in which `photos` counts.
    With a method's `matches`, the tiles are cut about those, and the judge looks for no keypoints.
    """

    def __init__(
        self,
        names: Sequence[str],
        images: ImageSet,
        masks: Masks,
        cameras: CameraSet | None,
        options: Options,
        matches: MatchedKeypoints | None = None,
    ) -> None:
        self._matches = matches
        self.threads = threads = Threads(options.workers, options.progress)
        self.photos = Photos(names, images, masks, cameras, options.max_edge, options)
        numbers = {names[image]: image for image in np.flatnonzero(self.photos.present).tolist()}
        self.fixed_parts = find_fixed_parts(
            {name: images.size(name) for name in numbers},
            lambda name, size: reduced_photo(self.photos[numbers[name]], size),
            threads,
        )
        if self.fixed_parts:
            self.photos = self.photos.with_masks(masks.also_hiding(self.fixed_parts))
        self.matching = Matching(self.photos, threads, options.work_dir)

    @cached_property
    def evidence(self) -> Evidence:
        began, evidence = time.perf_counter(), gather_evidence(self.matching, self.threads, self._matches)
        log.debug(
            "Evidence: %d overlapping pairs, %d tiles and %d observations in %.1f s",
            *(len(evidence.pairs), len(evidence.tracks), len(evidence.shapes), time.perf_counter() - began),
        )
        return evidence

    def fit(self, cameras: CameraSet, names: Sequence[str] | None = None) -> Fit:
        """`names` are those of the cameras' images, if they are not the judge's own."""
        return Fit.of(self.evidence, self.photos.names if names is None else names, cameras)
