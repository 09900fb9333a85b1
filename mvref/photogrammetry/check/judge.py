"""The judge of one capture: it gathers evidence from the photos once, and then weighs any cameras on it."""

import logging
import time
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from mvref.features.matching import match_descriptors
from mvref.io.images.image_set import ImageSet
from mvref.options import Options
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.adjustment.triangulation import ray_misses, scene_depth
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.evidence import Evidence, gather_evidence, tied_parts
from mvref.photogrammetry.check.fit import Fit
from mvref.photogrammetry.check.fixed import find_fixed_parts
from mvref.photogrammetry.check.matches import QUICK, Matching, Pair, reduced_photo
from mvref.photogrammetry.stereo.photo_store import Room
from mvref.photogrammetry.stereo.photos import Photos
from mvref.resolution import rescale_points
from mvref.threads import Threads

_BRIDGES = 6  # pairs of photos that are tried between a part and the others
_TOLERANCE = 1.0  # pixels of the photos that were matched
_CHANCE = 6, 0.03  # the matches of a pair that lie on their epipolar lines by luck: a few, and a share

log = logging.getLogger(__name__)


class Judge:
    """`photos` and `matching` may be shared with a method, to spare it the same work.

    `cameras` are those of `names`. They set only the size of the pixels in which `photos` counts.
    """

    def __init__(
        self,
        names: Sequence[str],
        images: ImageSet,
        masks: Masks,
        cameras: CameraSet | None,
        options: Options,
    ) -> None:
        threads, limits = Threads(options.workers, options.progress), (options.max_edge, Room.of(options))
        self.threads, self.photos = threads, Photos(names, images, masks, cameras, *limits)
        numbers = {names[image]: image for image in np.flatnonzero(self.photos.present).tolist()}
        self.fixed_parts = find_fixed_parts(
            {name: images.size(name) for name in numbers},
            lambda name, size: reduced_photo(self.photos[numbers[name]], size),
            threads,
        )
        if self.fixed_parts:
            self.photos = Photos(names, images, masks.also_hiding(self.fixed_parts), cameras, *limits)
        self.matching = Matching(self.photos, threads, options.work_dir)

    @cached_property
    def evidence(self) -> Evidence:
        began, evidence = time.perf_counter(), gather_evidence(self.photos, self.matching)
        log.debug(
            "Evidence: %d overlapping pairs, %d tiles and %d observations in %.1f s",
            *(len(evidence.pairs), len(evidence.tracks), len(evidence.shapes), time.perf_counter() - began),
        )
        return evidence

    def fit(self, cameras: CameraSet, names: Sequence[str] | None = None) -> Fit:
        """`names` are those of the cameras' images, if they are not the judge's own."""
        return Fit.of(self.evidence, self.photos.names if names is None else names, cameras)

    def loose_parts(self, fit: Fit) -> list[np.ndarray]:
        """The large groups of photos that few matches tie together; one group if the model is whole.

        Views far apart share too few matches to be verified without cameras. So here, and only here, the
        cameras choose pairs, and matches tie them if more lie on their epipolar lines than luck explains.
        """
        placed, pairs = self.photos.present & (fit.numbers >= 0), dict(fit.evidence.pairs)
        parts = tied_parts(pairs, placed)
        if len(parts) < 2:
            return parts
        centres, axes = fit.cameras.centres[fit.numbers], fit.cameras.rotations[fit.numbers, 2]
        poses = np.hstack([centres / scene_depth(fit.cameras, fit.tracks), axes])
        for part in parts:
            others = np.setdiff1d(np.flatnonzero(placed), part)
            nearest = np.argsort(cdist(poses[part], poses[others]), axis=None, kind="stable")[:_BRIDGES]
            for i, j in zip(part[nearest // len(others)], others[nearest % len(others)], strict=True):
                pair = min(int(i), int(j)), max(int(i), int(j))
                pairs[pair] = max(pairs.get(pair, 0), self._confirmed_matches(fit, pair))
        return tied_parts(pairs, placed)

    def _confirmed_matches(self, fit: Fit, pair: Pair) -> int:
        matches, photos, cameras = self.matching.at(QUICK), self.photos, fit.cameras
        mutual, rays = (
            match_descriptors(matches.descriptors(pair[0]), matches.descriptors(pair[1])).indices,
            [],
        )
        for image, rows in zip(pair, mutual.T, strict=True):
            zoom = cameras.lens(fit.numbers[image]).size * photos.zooms[image] / photos.sizes[image]
            pixels = rescale_points(matches.keypoints[image].pixels[rows], zoom)
            rays.append(cameras.bearings(np.full(len(rows), fit.numbers[image]), pixels))
        first, second = fit.numbers[list(pair)]
        misses = ray_misses(rays[0], rays[1], cameras.centres[second] - cameras.centres[first])
        pixel = matches.pixel_sizes[pair[1]] * zoom.mean() / cameras.lens(second).focal_length
        return max(0, int((misses < _TOLERANCE * pixel).sum() - _CHANCE[0] - _CHANCE[1] * len(mutual)))
