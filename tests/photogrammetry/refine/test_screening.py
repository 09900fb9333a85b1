import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mvref.photogrammetry.adjustment.bundle import unit
from mvref.photogrammetry.refine.screening import epipolar_scatter


@given(st.integers(0, 200))
def test_wrong_matches_stand_out_though_the_cameras_are_degrees_off(seed):
    rng = np.random.default_rng(seed)
    points, baseline = rng.uniform(-1, 1, (40, 3)) + np.array([0, 0, 4]), np.array([1.5, 0, 0.3])
    seen = points + np.outer(np.arange(40) < 4, [0, 0.4, 0]) * rng.choice([-1, 1], (40, 1))
    error0, error1 = Rotation.from_rotvec(rng.normal(0, np.radians(1.5), (2, 3)))
    scatter = epipolar_scatter(
        error0.apply(unit(points)), error1.apply(unit(seen - baseline)), rng.normal(baseline, 0.05)
    )
    assert scatter[4:].max() < np.radians(0.4) and scatter[:4].min() > np.radians(2)
