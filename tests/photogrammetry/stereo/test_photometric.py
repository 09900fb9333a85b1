"""The compiled comparison of patches, against plain NumPy and the cameras themselves."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from mvref.geometry.shutter import PhotoMotion, Shutter
from mvref.io.images.image_set import ImageSet
from mvref.patches.pyramid import build_pyramid
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.stereo import photometric
from mvref.photogrammetry.stereo.photometric import (
    AREA,
    SIDE,
    DepthEquations,
    Fits,
    Scratch,
    Templates,
    Warps,
)
from mvref.photogrammetry.stereo.photos import Photos
from mvref.photogrammetry.stereo.settings import PatchSettings
from mvref.photogrammetry.stereo.surface_fit import inverses, whitenings
from mvref.photogrammetry.stereo.surfaces import Patches, plane_maps
from tests.jacobians import assert_jacobian
from tests.photogrammetry.sfm.scenes import camera, photo

rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)
LAYOUT = photometric.layout_of(PatchSettings())


def texture(rng):
    grey = ndimage.gaussian_filter(rng.normal(0, 200, (96, 96)), 1.2) + 128
    return build_pyramid(
        grey.clip(0, 255).astype(np.uint8), 96, 1, lambda octave, maps: np.copyto(maps[0], octave)
    )


def one_warp(centre, by_sample, perspective=(0, 0, 0), period=0):
    zero = np.zeros(1, np.int64)
    return Warps(
        zero,
        zero,
        np.array([centre], float),
        np.array([by_sample], float),
        np.array([perspective], float),
        np.array([period], float),
    )


def positions(warps, row, depths):
    samples = np.array([LAYOUT.x, LAYOUT.y, depths], float)
    return warps.centre[row, :, None] + warps.by_sample[row] @ samples / (
        1 + warps.perspective[row] @ samples
    )


def plain_patch(pyramid, warps, depths):
    def blur(values):
        smooth = [
            ndimage.gaussian_filter(v, 1.5, radius=3, mode="constant") for v in (values, values * 0 + 1)
        ]
        return smooth[0] / smooth[1]

    image = pyramid.pixels[: 96 * 96].reshape(96, 96).astype(float)
    patch = ndimage.map_coordinates(image, positions(warps, 0, depths)[::-1], order=1).reshape(SIDE, SIDE)
    patch -= blur(patch)
    patch = (patch / np.sqrt(blur(patch**2) + photometric.CONTRAST_FLOOR**2)).ravel()
    return patch / np.sqrt(LAYOUT.window @ patch**2)


def align(pyramid, warps, template, depths, iterations, freedom):
    down, across = np.gradient(template.reshape(SIDE, SIDE))
    templates = Templates(*np.array([[template], [across.ravel()], [down.ravel()]], np.float32))
    fits = Fits(np.zeros((1, 2)), np.zeros(1), np.zeros((1, 3)))
    equations = DepthEquations(*np.zeros((2, 1, AREA), np.float32))
    depths, slopes = np.array([depths], np.float32), np.zeros((1, 2))
    photometric.align_patches(
        pyramid,
        warps,
        warps.patch,
        templates,
        depths,
        slopes,
        LAYOUT,
        iterations,
        freedom,
        Scratch.new(),
        fits,
        equations,
    )
    return fits, equations


@settings(max_examples=10)
@given(rngs)
def test_a_template_is_its_plain_twin(rng):
    pyramid, found = texture(rng), np.zeros((1, AREA), np.float32)
    by_sample = np.eye(2, 3) + rng.normal(0, 0.2, (2, 3)) * (1, 1, 0)
    warps = one_warp(rng.uniform(35, 60, 2), by_sample, rng.normal(0, 0.003, 3) * (1, 1, 0))
    photometric.cut_templates(pyramid, warps, LAYOUT, Scratch.new(), found)
    np.testing.assert_allclose(found[0], plain_patch(pyramid, warps, np.zeros(AREA)), atol=2e-3)


@settings(max_examples=10)
@given(rngs)
def test_a_shift_of_a_curved_patch_is_found(rng):
    pyramid, depths = texture(rng), 0.03 * LAYOUT.x**2 - 0.02 * LAYOUT.y**2
    true = one_warp(
        rng.uniform(35, 60, 2), np.eye(2, 3) + rng.normal(0, 0.1, (2, 3)), rng.normal(0, 0.002, 3)
    )
    shift = rng.uniform(-0.8, 0.8, 2)
    start = true._replace(centre=true.centre - shift)
    fits, _ = align(pyramid, start, plain_patch(pyramid, true, depths), depths, 10, np.inf)
    np.testing.assert_allclose(fits.shift[0], shift, atol=0.02)
    assert fits.correlation[0] > 0.99


@settings(max_examples=10)
@given(rngs)
def test_the_depth_equations_point_to_the_true_depth(rng):
    pyramid, depth = texture(rng), rng.choice([-0.6, 0.6])
    warps = one_warp(rng.uniform(35, 60, 2), [[1, 0, 0.3], [0, 1, -0.2]])
    template = plain_patch(pyramid, warps, np.full(AREA, depth))
    _, equations = align(pyramid, warps, template, np.zeros(AREA), 1, 1e-6)
    assert equations.right_side.sum() / equations.weight.sum() == pytest.approx(depth, rel=0.3)


@pytest.mark.parametrize("centre", [(3, 50), (50, 93), (np.nan, 50), (1e30, 50)])
def test_a_patch_outside_the_photo_fails(centre):
    rng = np.random.default_rng(0)
    warps = one_warp(centre, np.eye(2, 3))
    fits, equations = align(texture(rng), warps, rng.normal(size=AREA), np.zeros(AREA), 3, np.inf)
    assert fits.correlation[0] == -1 and not equations.weight.any()


@settings(max_examples=10)
@given(rngs)
def test_warps_put_every_sample_where_the_cameras_do(rng):
    cameras, images = (
        CameraSet.of([camera(0), camera(20, zoom=1.2)]),
        ImageSet({"a": photo(0), "b": photo(0)}),
    )
    photos = Photos("ab", images, Masks(images), cameras, 1600)
    patches = Patches.at(rng.uniform(110, 150, (1, 2)), 0, 1, cameras, photos)
    patches.inverse_depths[:] = 1 / 5
    warps, _ = patches.warps(np.array([1]), cameras, photos)
    plane = rng.normal(0, 1, (1, 3))

    def seen(offsets):
        depths = 1 / patches.inverse_depths_at(plane[0, 0] + offsets @ plane[0, 1:])
        return cameras[1].project(cameras[0].lift(patches.centres + 2 * offsets, depths))

    offsets = np.column_stack([LAYOUT.x, LAYOUT.y]).astype(float)
    np.testing.assert_allclose(
        positions(warps, 0, plane[0, 0] + offsets @ plane[0, 1:]).T, seen(offsets), atol=1e-3
    )
    centres, affine = plane_maps(warps, plane)
    np.testing.assert_allclose(centres, seen(np.zeros((1, 2))), atol=1e-3)
    assert_jacobian(lambda offset: seen(offset[None])[0], np.zeros(2), affine[0])


@settings(max_examples=5)
@given(rngs)
def test_warps_follow_the_rolling_shutters_of_both_photos(rng):
    still, images = CameraSet.of([camera(0), camera(20)]), ImageSet({"a": photo(0), "b": photo(0)})
    motions = [
        PhotoMotion(by_rows, rng.normal(0, 0.02, 9) * np.repeat([1, 5, 1], 3)) for by_rows in (True, False)
    ]
    cameras = replace(still, shutter=Shutter.of(still.sizes, motions))
    photos = Photos("ab", images, Masks(images), cameras, 1600)
    patches = Patches.at(rng.uniform(90, 170, (1, 2)), 0, 0, cameras, photos)
    patches.inverse_depths[:] = 1 / 5
    warps, _ = patches.warps(np.array([1]), cameras, photos)

    def seen(sample):
        pixel, first = patches.centres + sample[:2], np.array([0])
        ray = cameras.local_rays(first, pixel) / patches.inverse_depths_at(sample[2])
        point = cameras[0].to_world(cameras.local_origins(first, pixel) + ray)
        np.testing.assert_allclose(cameras.project(first, cameras[0].to_camera(point)), pixel, atol=1e-3)
        return cameras.project(first + 1, cameras[1].to_camera(point))[0]

    np.testing.assert_allclose(warps.centre[0], seen(np.zeros(3)), atol=1e-6)
    assert_jacobian(seen, np.zeros(3), warps.by_sample[0], tolerance=1e-3)


@given(rngs)
def test_small_matrices(rng):
    matrices = rng.normal(size=(5, 2, 2))
    covariances = matrices @ matrices.transpose(0, 2, 1) + 0.1 * np.eye(2)
    np.testing.assert_allclose(inverses(covariances), np.linalg.inv(covariances))
    np.testing.assert_allclose(
        whitenings(covariances), np.linalg.inv(np.linalg.cholesky(covariances)), atol=1e-12
    )


def test_a_patch_crosses_the_seam_of_a_360_degree_photo():
    pyramid, flat = texture(np.random.default_rng(0)), np.zeros(AREA)
    middle = pyramid.pixels[: 96 * 96].reshape(96, 96)
    template = plain_patch(pyramid, one_warp((48.5, 40), np.eye(2, 3)), flat)
    middle[:] = np.roll(middle, 48, axis=1)
    plain, wrapped = (
        align(pyramid, one_warp((95.9, 40), np.eye(2, 3), period=period), template, flat, 8, np.inf)[0]
        for period in (0, 96)
    )
    assert plain.correlation[0] == -1 and wrapped.correlation[0] > 0.98
    np.testing.assert_allclose(wrapped.shift[0], (0.6, 0), atol=0.05)
