"""The judge of one capture: it gathers evidence from the photos once, and then weighs any cameras on it."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import binary_dilation

from mvref.io.images.image_set import ImageSet
from mvref.io.scene import MatchedKeypoints
from mvref.options import Options
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.evidence import LEAST_OBSERVATIONS, Evidence, no_evidence, with_tiles
from mvref.photogrammetry.check.fit import Fit
from mvref.photogrammetry.check.fixed import find_fixed_parts
from mvref.photogrammetry.check.matches import QUICK, THOROUGH, Matching, reduced_photo
from mvref.photogrammetry.check.seams import weak_links
from mvref.photogrammetry.check.seeds import MOSTLY_REPEATED, find_seeds, given_seeds
from mvref.photogrammetry.stereo.photos import Photos
from mvref.threads import Threads

_COVERED = 0.85  # of the photos; if fewer have tiles to spare, more keypoints are looked for in the rest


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
        self._evidence: Evidence | None = None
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

    def fit(self, cameras: CameraSet, names: Sequence[str] | None = None) -> Fit:
        """`names` are those of the cameras' images, if they are not the judge's.

        The first cameras show where the evidence is weak, and more is looked for there.
        """
        names, present = self.photos.names if names is None else names, np.flatnonzero(self.photos.present)
        if self._evidence is None:
            some = present[:: len(present) // 3 + 1]
            found = self.matching.among(QUICK, some) if self._matches else self.matching.at(QUICK)
            seeds = given_seeds(self._matches, found) if self._matches else find_seeds(found)
            empty = no_evidence(self.photos, self.threads)
            self._evidence = with_tiles(empty, self.photos, seeds, self.threads)
            fit = Fit.of(self._evidence, names, cameras)
            if self._matches or seeds.repeated > MOSTLY_REPEATED or not len(weak := self._weak_places(fit)):
                return fit
            found = self.matching.among(THOROUGH, weak)
            self._evidence = with_tiles(self._evidence, self.photos, find_seeds(found), self.threads)
        return Fit.of(self._evidence, names, cameras)

    def _weak_places(self, fit: Fit) -> np.ndarray:
        """The photos with few tiles or at a seam, with their neighbours by name and their look-alikes."""
        order = fit.evidence.in_order(self.photos.present)
        is_poor = fit.evidence.tracks.observations_by_image(len(fit.numbers))[order] < 2 * LEAST_OBSERVATIONS
        links = weak_links([i for i in order if fit.part_of[i] >= 0], fit.parts, fit.evidence.pairs)
        is_weak = np.isin(order, links) | (is_poor & (is_poor.mean() > 1 - _COVERED))
        alike = self.matching.at(QUICK).alike_pairs(np.compress(is_weak, order), 2)
        return np.union1d(np.compress(binary_dilation(is_weak), order), np.array(alike, int))
