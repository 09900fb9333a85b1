"""Refining a mapper's cameras, and mapping again in other ways while the judge finds fault with them."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mvref.colmap_api import COLMAP_4, pycolmap
from mvref.errors import InputError
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.api.check import judge_models
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.verdict import BAD, BETTER, DOUBTFUL, FOLD, GOOD, LENS, UNKNOWN, WORSE
from mvref.photogrammetry.refine.method import refine_cameras
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.refine.result import CameraResult
from mvref.photogrammetry.sfm import lenses
from mvref.photogrammetry.sfm.lenses import Cameras

_RANKS = GOOD, DOUBTFUL, UNKNOWN, BAD
_FOCAL_PER_EDGE = 1.2
_WILD_ZOOMS = np.log(2)  # between the focal lengths of photos that are all of one size
_CLEAR_GAIN = 1.0  # dB
_FAR_OFF = 3.0  # degrees; a mapper whose cameras are mostly turned by more has started from a wrong lens

log = logging.getLogger(__name__)

# From the photos' cameras, and the mapper if it is not the user's, to models with the largest first.
Mapper = Callable[[Cameras, str | None], list[pycolmap.Reconstruction]]


class Attempt(NamedTuple):
    mapped: list[pycolmap.Reconstruction]
    result: CameraResult  # for the first


@dataclass(frozen=True)
class Attempts:
    photos: ImageSet
    masks: Masks
    options: CameraOptions
    cameras: Cameras  # that the first mapping started from
    mapper: Mapper

    def best(self, mapped: list[pycolmap.Reconstruction]) -> Attempt:
        best = first = self._refined(mapped)
        for how, cameras, mapper in self._other_ways(first.result):
            log.info("The model is in doubt, so it is built again %s", how)
            if (models := self.mapper(cameras, mapper)) and self._beats(new := self._refined(models), best):
                notes = (f"A first model was in doubt. This one was built {how}.", *new.result.notes)
                best = Attempt(models, replace(new.result, notes=notes))
            if best is not first and best.result.check.verdict == GOOD:
                break
        return best

    def _refined(self, mapped: list[pycolmap.Reconstruction]) -> Attempt:
        try:
            # A flag may settle the lens's model. Its values are the mapper's guess, and never to be held.
            free = frozenset(("focal", "radial", "radial2") if self.options.intrinsics == "focal" else ())
            result = refine_cameras(mapped[0], self.photos, self.options, self.masks, free_terms=free)
            return Attempt(mapped, result)
        except InputError as error:
            check = judge_models([GivenModel(mapped[0])], self.photos, self.masks, self.options)
            notes = (f"The cameras are the mapper's, as they could not be refined: {error}",)
            errors = check.error_px, check.error_px
            return Attempt(mapped, CameraResult(mapped[0], False, *errors, {}, notes, 0.0, check, {}))

    def _other_ways(self, first: CameraResult) -> Iterator[tuple[str, Cameras, str | None]]:
        faults, cameras = first.check._faults, self.cameras
        is_bad = first.check.verdict == BAD and FOLD not in faults
        turned = np.median([change.rotation for change in first._photos.values()] or 0)
        found = first.model.cameras.values()
        is_one_size = len({(camera.width, camera.height) for camera in found}) == 1
        zooms = np.ptp(np.log([camera.mean_focal_length() for camera in found])) * is_one_size
        if LENS in faults or is_bad or turned > _FAR_OFF or zooms > _WILD_ZOOMS:
            if any(camera.has_prior_focal_length for camera in cameras.values()):
                yield "without the focal lengths of the EXIF tags", _without_priors(cameras), None
            shared = lenses.grouped(cameras, {name: self.photos.size(name) for name in cameras})
            if len({c.camera_id for c in shared.values()}) < len({c.camera_id for c in cameras.values()}):
                yield "with one lens for all photos of a size", shared, None
        if (FOLD in faults or first.check.verdict in (DOUBTFUL, BAD)) and COLMAP_4:
            yield "with the global mapper", cameras, "global"

    def _beats(self, new: Attempt, old: Attempt) -> bool:
        """On the same evidence, in which a photo with no camera counts against a model."""
        against = judge_models(
            [GivenModel(own.result.model, own.result.motions) for own in (new, old)],
            self.photos,
            self.masks,
            self.options,
        ).against
        assert against is not None
        rank, old_rank = (_RANKS.index(attempt.result.check.verdict) for attempt in (new, old))
        if rank < old_rank:  # a wrong lens can fit a little better than the right one
            return (
                against.verdict != WORSE
                or new.result.model.num_reg_images() >= old.result.model.num_reg_images()
            )
        # Neither model is the user's, so a few photos that get worse need not veto a clear gain.
        is_clear = against.gain_db > max(_CLEAR_GAIN, 3 * against.gain_uncertainty_db)
        return rank == old_rank and (against.verdict == BETTER or is_clear)


def _without_priors(cameras: Cameras) -> Cameras:
    """With the focal length that a photo with no EXIF starts from."""
    guessed = lenses.grouped(cameras, {name: camera.camera_id for name, camera in cameras.items()})
    for camera in guessed.values():
        params = np.array(camera.params)
        params[camera.focal_length_idxs()] = _FOCAL_PER_EDGE * max(camera.width, camera.height)
        camera.params, camera.has_prior_focal_length = params.tolist(), False
    return guessed
