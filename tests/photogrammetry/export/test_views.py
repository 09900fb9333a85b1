import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvref.geometry.camera_models import parameter_names
from mvref.geometry.cameras import Camera
from mvref.photogrammetry.export.views import views_of

LENSES = ("PINHOLE", "RADIAL", "FULL_OPENCV", "OPENCV_FISHEYE", "THIN_PRISM_FISHEYE")


@settings(max_examples=25, deadline=None)
@given(st.sampled_from(LENSES), st.integers(0, 2**32))
def test_the_lookup_follows_the_lens_and_stays_inside_the_photo(lens, seed):
    rng = np.random.default_rng(seed)
    size, focal = tuple(rng.integers(150, 220, 2).tolist()), rng.uniform(120, 300)
    usual = {"f": focal, "fx": focal, "fy": focal, "cx": size[0] / 2, "cy": size[1] / 2}
    params = [usual.get(n, 0) + rng.normal(0, 4 if n in usual else 0.02) for n in parameter_names(lens)]
    views = views_of(source := Camera(lens, size, tuple(params)))
    for view in views:
        lookup, pixels = (
            view.lookup(),
            np.dstack(np.meshgrid(*map(np.arange, view.camera.size))).reshape(-1, 2),
        )
        expected = source.project(view.camera.unproject(pixels) @ view.rotation)
        np.testing.assert_allclose(lookup.reshape(-1, 2), expected, atol=0.03)
        assert (lookup > -0.6).all() and (lookup < np.subtract(size, 0.4)).all()
    assert sum(np.prod(view.camera.size) for view in views) > 0.6 * np.prod(size)


@pytest.mark.parametrize(
    ("model", "size", "focal", "radius", "share"),
    [
        ("EQUIRECTANGULAR", (400, 200), 1, None, 1),
        ("OPENCV_FISHEYE", (960, 540), 384, None, 0.97),
        ("OPENCV_FISHEYE", (600, 600), 165, 290, 0.96),  # 200 degrees, within a rim
    ],
)
def test_the_views_of_a_wide_camera_cover_it_and_show_nothing_else(model, size, focal, radius, share):
    camera, pixels = Camera.centred(model, size, focal), np.indices(size[::-1])[::-1].transpose(1, 2, 0)
    rim = np.linalg.norm(pixels - camera.matrix[:2, 2], axis=2) > (radius or np.inf)
    views, tried = views_of(camera, [rim]), pixels[~rim][::37]
    assert 6 <= len(views) <= 14 and len({view.suffix for view in views}) == len(views)
    assert (
        np.any([view.camera.shows(view.from_source(tried), -0.5) for view in views], axis=0).mean() >= share
    )
    for view in views:
        assert view.fits()
        assert not radius or np.linalg.norm(view.lookup() - camera.matrix[:2, 2], axis=2).max() < radius + 2


def test_a_central_pinhole_is_left_alone():
    assert views_of(Camera("SIMPLE_RADIAL", (779, 520), (804.5, 389.5, 260, 0)))[0].changes_nothing
    assert not views_of(Camera("PINHOLE", (779, 520), (804.5, 800, 389.5, 260.1)))[0].changes_nothing
