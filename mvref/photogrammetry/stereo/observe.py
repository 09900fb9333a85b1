"""From one photo to tracks: cut patches, find their surfaces, and align them into the covisible photos.

The cameras say where to look and what shape to expect. Every position then comes from the pixels.
"""

import logging
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mvref.io.outputs.cache import Arrays, digest
from mvref.options import Options
from mvref.photogrammetry.adjustment.bundle import Tracks
from mvref.photogrammetry.stereo.covisibility import Views, visiting_order
from mvref.photogrammetry.stereo.photos import Photos
from mvref.photogrammetry.stereo.settings import PatchSettings
from mvref.photogrammetry.stereo.surface_fit import SurfaceFit, fit_surfaces
from mvref.photogrammetry.stereo.surfaces import Patches, find_corners, sweep
from mvref.runtime import jobs
from mvref.threads import Threads

if TYPE_CHECKING:
    from mvref.photogrammetry.stereo.learned import SurfaceNetwork

_REVISION = 2  # raise it when the tracks change, so that stored ones are made again
_FEW_POINTS = 50  # a photo with fewer also takes depths from the covisible photos' points
_PIXELS_PER_PATCH, _PATCHES = 1200, (500, 1100)  # for a small photo and a large one
_PATCHES_IN_ALL, _FEWEST_PATCHES = 120_000, 100
_POOR_YIELD = 0.3  # of the patches wanted

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Observer:
    """Cuts `count` patches from every photo, or as many as suit the photos."""

    photos: Photos
    count: int | None
    relief: bool
    settings: PatchSettings
    network: "SurfaceNetwork | None" = None

    def observe(self, views: Views, level: int, options: Options) -> Tracks:
        """The tracks of all photos' patches. Each coarser `level` has a quarter as many patches."""
        order, cameras = visiting_order(views.covisible), views.cameras

        def key() -> str:
            geometry = vars(cameras.shutter) if cameras.shutter else None, cameras.cam_from_world
            network = self.network and self.network.fingerprint()
            method = _REVISION, level, self.count, self.relief, self.settings, network
            return digest(
                self.photos.hashes, method, geometry, cameras.intrinsics, cameras.camera_of, *views[1:]
            )

        work = jobs.stored(partial(self._observe, views, level), order, "patches", key, options)
        parts = Threads(options.workers, options.progress).map(work, order, "Aligning patches")
        tracks = Tracks.join([Tracks(**arrays) for arrays in parts])
        log.debug(
            "Aligned %d patches on level %d, with %d observations", len(tracks), level, len(tracks.pixels)
        )
        return tracks

    def _observe(self, views: Views, level: int, image: int) -> Arrays:
        cameras, photos = views.cameras, self.photos
        weigh = self.network.error_scales if self.network else None
        points, covisible, parts = views.points[image], views.covisible[image], []
        wanted = int(np.ceil((self.count or self._suitable_count(image)) / 4**level))
        if len(points) < _FEW_POINTS:
            points = np.concatenate([points, *(views.points[other] for other in covisible)])
        for read in (level, level + 1):  # a blurred or bare photo has more to give on a coarser one
            corners = find_corners(photos[image], read, wanted)
            patches = Patches.at(corners, image, read, cameras, photos)
            patches, slopes = sweep(patches, covisible, points, cameras, photos)
            if len(patches):
                fit = SurfaceFit(patches, slopes, covisible, cameras, photos, self.settings)
                parts.append(fit.tracks(fit_surfaces(fit, self.relief), min(3, len(covisible) + 1), weigh))
                if len(parts[-1]) > _POOR_YIELD * wanted:
                    break
        tracks = Tracks.join(parts)
        return {field.name: getattr(tracks, field.name) for field in fields(Tracks)}

    def _suitable_count(self, image: int) -> int:
        """Patches by the photo's size. Fewer in a large set, whose photos show each other's many times."""
        by_area = np.clip(self.photos.sizes[image].prod() / _PIXELS_PER_PATCH, *_PATCHES)
        return int(min(by_area, max(_PATCHES_IN_ALL // self.photos.present.sum(), _FEWEST_PATCHES)))
