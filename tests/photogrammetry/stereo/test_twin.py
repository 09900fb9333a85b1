"""The compiled alignment of surface patches against its torch twin, from first plane to last shift."""

import numpy as np
import pytest
import torch

from mvref.geometry.rendering.scenes import procedural_textures, render_scene
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.stereo import twin
from mvref.photogrammetry.stereo.photos import Photos
from mvref.photogrammetry.stereo.settings import PatchSettings
from mvref.photogrammetry.stereo.surface_fit import SurfaceFit, fit_surfaces
from mvref.photogrammetry.stereo.surfaces import Patches, find_corners, nearest_views, plane_maps, sweep

COUNT, OTHERS, RADIUS = 60, 4, 24


@pytest.mark.parametrize("seed", [0, 1])
def test_the_kernel_finds_what_its_twin_finds(seed):
    rng = np.random.default_rng(seed)
    scene = render_scene(
        procedural_textures(rng, 3, 256), rng, OTHERS + 1, (320, 240), 5, 0.3, 0.2, solids=10
    )
    images = ImageSet({str(number): view.image for number, view in enumerate(scene)})
    cameras, others = CameraSet.of([view.camera for view in scene]), np.arange(1, OTHERS + 1)
    photos = Photos(list(images.sources), images, Masks(images), cameras, 1600)
    corners = find_corners(photos[0], 0, 600)
    corners = corners[(np.abs(corners - (160, 120)) < (90, 55)).all(axis=1)][:COUNT]
    points = scene[0].lift(corners)
    patches = Patches.at(corners, 0, 0, cameras, photos)
    patches, slopes = sweep(patches, others, points[np.isfinite(points[:, 0])], cameras, photos)
    fit = SurfaceFit(patches, slopes, others, cameras, photos, PatchSettings())
    fit.warps.centre[:] += rng.normal(0, 0.3, (OTHERS + 1, 2))[fit.images]
    assert len(fit.images) == OTHERS * len(patches) > 150 and not fit.warps.level.any()

    def by_patch(values):
        return torch.tensor(
            np.asarray(values).reshape(OTHERS, len(patches), *values.shape[1:]).swapaxes(0, 1)
        )

    middles = np.rint(fit.warps.centre).astype(int)
    padded = [np.pad(photos[image].level(0) / 256, RADIUS, mode="edge") for image in range(OTHERS + 1)]
    side = 2 * RADIUS + 1
    maps = np.array(
        [padded[i][y : y + side, x : x + side] for i, (x, y) in zip(fit.images, middles, strict=True)]
    )
    views = twin.Views(*map(by_patch, (maps, fit.warps.centre - middles, *fit.warps[3:5])))
    near = by_patch(np.isin(np.arange(len(maps)), nearest_views(fit.warps)))
    layout, templates = twin.Layout.of(fit.settings, views.maps), torch.tensor(fit.templates.values).double()
    surfaces, fits, good = twin.fit_surfaces(
        templates, views, torch.tensor(slopes), near, near | True, layout
    )

    compiled = by_patch(np.isin(np.arange(len(maps)), fit_surfaces(fit, relief=True)))
    assert (good == compiled).double().mean() > 0.98 and (both := good & compiled).double().mean() > 0.6
    places = by_patch(plane_maps(fit.warps, fit.surfaces)[0] + fit.fits.shift - middles)
    information = by_patch(fit.fits.information[:, [0, 1, 1, 2]].reshape(-1, 2, 2))
    for ours, theirs in (
        (plane_maps(views, surfaces)[0] + fits.shift, places),
        (fits.correlation, by_patch(fit.fits.correlation)),
        (fits.information.sum((-1, -2)).log(), information.sum((-1, -2)).log()),
    ):
        assert (ours - theirs)[both].abs().quantile(0.95) < 2e-3
