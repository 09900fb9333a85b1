import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mvref.geometry.cameras import Camera
from mvref.io.colmap.model_records import parameter_names
from mvref.photogrammetry.geometry.undistortion import Undistortion

LENSES = ("PINHOLE", "RADIAL", "FULL_OPENCV", "OPENCV_FISHEYE", "THIN_PRISM_FISHEYE")


@given(st.sampled_from(LENSES), st.integers(0, 2**32))
def test_the_lookup_follows_the_lens_and_stays_inside_the_photo(lens, seed):
    rng = np.random.default_rng(seed)
    size, focal = tuple(rng.integers(150, 220, 2).tolist()), rng.uniform(120, 300)
    usual = {"f": focal, "fx": focal, "fy": focal, "cx": size[0] / 2, "cy": size[1] / 2}
    params = [usual.get(n, 0) + rng.normal(0, 4 if n in usual else 0.02) for n in parameter_names(lens)]
    undistortion = Undistortion.of(source := Camera(lens, size, tuple(params)))
    target, lookup = undistortion.target, undistortion.lookup()

    pixels = np.stack(np.meshgrid(*map(np.arange, target.size)), axis=-1).reshape(-1, 2)
    np.testing.assert_allclose(lookup.reshape(-1, 2), source.project(target.unproject(pixels)), atol=0.03)
    assert (lookup > -0.6).all() and (lookup < np.subtract(size, 0.4)).all()
    assert np.prod(target.size) > 0.6 * np.prod(size)


def test_a_central_pinhole_is_left_alone():
    assert Undistortion.of(Camera("SIMPLE_RADIAL", (779, 520), (804.5, 389.5, 260, 0))).changes_nothing
    assert not Undistortion.of(Camera("PINHOLE", (779, 520), (804.5, 800, 389.5, 260.1))).changes_nothing
