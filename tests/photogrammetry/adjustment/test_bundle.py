import numpy as np
import pytest

from mvref.photogrammetry.adjustment.bundle import Tracks


@pytest.mark.parametrize("seed", range(5))
def test_a_cover_has_each_point_once_and_needs_few_images(seed):
    """Along a walk, each point is seen from ten images in a row."""
    firsts = np.random.default_rng(seed).integers(0, 91, 2000)
    point_of, image_of = np.repeat(np.arange(2000), 10), (firsts[:, None] + np.arange(10)).ravel()
    tracks = Tracks.of(np.zeros((2000, 3)), point_of, image_of, np.zeros((20_000, 2)), np.ones(20_000))
    groups = tracks.cover()
    assert sorted(point_of[np.concatenate(groups)]) == list(range(2000))
    assert all(len(set(image_of[rows])) == 1 for rows in groups)
    assert len(groups) <= 20
