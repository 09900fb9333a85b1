import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvref.geometry.camera_models import TERMS, extended, model_names, parameter_names, terms_of
from mvref.geometry.cameras import PIXEL_CENTRE, Camera

seeds = given(seed=st.integers(0, 2**32))
quick = settings(max_examples=4, deadline=None, derandomize=True)


def random_camera(model, rng):
    camera = Camera.centred(model, (640, 320), 300)
    spread = [0 if n in "wh" else 5 if n[0] in "fc" else 0.0003 for n in parameter_names(model)]
    return camera.with_params(camera.params + spread * rng.uniform(0, 1, len(spread)))


def directions(rng, degrees):
    angles, around = np.radians(rng.uniform(0, degrees, 100)), rng.uniform(0, 2 * np.pi, 100)
    angles[0] = 0
    return np.column_stack([np.sin(angles) * np.cos(around), np.sin(angles) * np.sin(around), np.cos(angles)])


@pytest.mark.parametrize("model", model_names())
@quick
@seeds
def test_projections_are_colmaps(model, seed):
    rng = np.random.default_rng(seed)
    camera, points = random_camera(model, rng), 3 * directions(rng, 60)
    expected = camera.to_colmap().img_from_cam(points) - PIXEL_CENTRE
    np.testing.assert_allclose(camera.project(points), expected, atol=1e-9)
    np.testing.assert_allclose(camera.unproject(expected), points / points[:, 2:], atol=1e-7)


@pytest.mark.parametrize(
    ("model", "degrees"),
    [("OPENCV", 60), ("FULL_OPENCV", 60), ("THIN_PRISM_FISHEYE", 105), ("EQUIRECTANGULAR", 179)],
)
@quick
@seeds
def test_rays_and_derivatives_hold_over_the_whole_field(model, degrees, seed):
    if model not in model_names():
        pytest.skip("this pycolmap lacks the model")
    rng = np.random.default_rng(seed)
    camera, bearings = random_camera(model, rng), directions(rng, degrees)
    points = bearings * rng.uniform(1, 4, (100, 1))
    pixels, jacobian = camera.project_with_jacobian(points)

    np.testing.assert_array_equal(camera.project(points), pixels)
    np.testing.assert_allclose(camera.bearings(pixels), bearings, atol=1e-7)
    np.testing.assert_allclose(camera.rays(pixels) * camera.depths(points)[:, None], points, atol=1e-6)
    slopes = [camera.project(points + step) - camera.project(points - step) for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jacobian, np.dstack(slopes) / 2e-6, rtol=1e-4, atol=1e-3)


def test_what_a_camera_cannot_see_is_nan():
    behind = np.array([[1, 1, 0], [1, 1, -2], [0, 0, np.nan]])
    assert np.isnan(Camera.centred("OPENCV", (640, 480), 500).project(behind)).all()
    folding = Camera("SIMPLE_RADIAL_FISHEYE", (640, 480), (200, 320, 240, -0.15))  # at 85 degrees
    assert np.isnan(folding.project(np.array([[1, 0, -0.3], [0, 0, -1]]))).all()
    assert np.isnan(folding.bearings(np.array([[0, 0]]))).all()
    for model in ("OPENCV_FISHEYE", "RAD_TAN_THIN_PRISM_FISHEYE"):
        assert np.isnan(Camera.centred(model, (640, 640), 180).unproject(np.array([[630, 320]]))).all()


def test_differences_cross_the_seam():
    left, right = np.array([[1.0, 5]]), np.array([[638.0, 7]])
    sphere = Camera("EQUIRECTANGULAR", (640, 320), (640, 320))
    assert sphere.difference(left, right).tolist() == [[3, -2]] and sphere.shows(left, 4).all()
    assert Camera.centred("PINHOLE", (640, 320), 300).difference(left, right).tolist() == [[-637, -2]]


@pytest.mark.parametrize("model", model_names())
@quick
@given(terms=st.sets(st.sampled_from(sorted(TERMS))))
def test_an_extended_model_projects_as_before(model, terms):
    rng = np.random.default_rng(0)
    camera, points = random_camera(model, rng), directions(rng, 60)
    wider = camera.converted(extended(model, terms))
    assert terms_of(model) <= terms_of(wider.model)
    np.testing.assert_allclose(wider.project(points), camera.project(points), atol=1e-9)


def test_models_are_extended_no_further_than_needed():
    assert extended("SIMPLE_RADIAL", {"centre", "radial3"}) == "SIMPLE_RADIAL"
    assert extended("PINHOLE", {"radial"}) == "OPENCV"
    assert extended("SIMPLE_RADIAL_FISHEYE", {"radial3"}) == "OPENCV_FISHEYE"
