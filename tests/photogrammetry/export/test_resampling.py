import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mvref.photogrammetry.export.resampling import padded, resample


def plain(photo, point):
    first = np.floor(point).astype(int) - 3
    x, y = (np.clip(first[axis] + np.arange(8), 0, photo.shape[1 - axis] - 1) for axis in (0, 1))
    across, down = np.sinc(distances := (point - first)[:, None] - np.arange(8)) * np.sinc(distances / 4)
    return np.einsum("y,x,yxc->c", down / down.sum(), across / across.sum(), photo[np.ix_(y, x)]).clip(0, 255)


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1).map(np.random.default_rng), st.sampled_from([3, 4]))
def test_the_kernel_is_plain_lanczos_up_to_the_border(rng, channels):
    photo = rng.integers(256, size=(9, 13, channels), dtype=np.uint8)
    points = np.rint(128 * rng.uniform(-1, (13, 9), (50, 2))) / 128
    expected = [plain(photo, point) for point in points]
    np.testing.assert_allclose(resample(padded(photo), points[None], channels)[0], expected, atol=0.51)


def test_places_that_are_not_in_the_photo_take_its_corners():
    photo = np.full((20, 20, 3), 7, np.uint8)
    photo[10:, 10:] = 200
    found = resample(padded(photo), np.array([[[np.nan, np.nan], [-1e30, -np.inf], [1e30, np.inf]]]), 3)
    assert found[0, :, 0].tolist() == [7, 7, 200]


def test_the_sides_of_a_360_degree_photo_meet():
    photo = np.random.default_rng(0).integers(256, size=(9, 20, 3), dtype=np.uint8)
    at_seam = resample(padded(photo, wraps=True), np.array([[[-0.5, 4], [19.25, 4]]]), 3)
    within = resample(padded(np.roll(photo, 10, axis=1)), np.array([[[9.5, 4], [9.25, 4]]]), 3)
    np.testing.assert_array_equal(at_seam, within)
