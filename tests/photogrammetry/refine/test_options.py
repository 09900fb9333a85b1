from dataclasses import asdict, replace

import numpy as np
import pytest

from mvref.errors import InputError
from mvref.geometry.cameras import Camera
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.refine.intrinsics import describe_changes
from mvref.photogrammetry.refine.options import CameraOptions, Tuning
from tests.photogrammetry.sfm.scenes import camera


def test_nested_settings_are_filled_from_dicts():
    tuning = CameraOptions.of(tuning={"patches": {"least_correlation": 0.5}, "shutter": {"noise": 3}}).tuning
    assert (tuning.patches.least_correlation, tuning.shutter.noise, tuning.start) == (0.5, 3, Tuning().start)
    assert CameraOptions.of(**asdict(CameraOptions(tuning=tuning))).tuning == tuning


@pytest.mark.parametrize(
    ("tuning", "cause"),
    [
        ({"patch": {}}, "tuning has the settings start, patches"),
        ({"start": 3}, "tuning.start has the settings"),
        ({"patches": {"plane_steps": 1.5}}, "tuning.patches.plane_steps must be a positive int"),
        ({"shutter": {"margin": float("nan")}}, "tuning.shutter.margin must be a positive float"),
    ],
)
def test_a_bad_setting_is_named(tuning, cause):
    with pytest.raises(InputError, match=cause):
        CameraOptions.of(tuning=tuning)


def test_options_for_keypoints_are_refused():
    assert CameraOptions.of(rounds=1, threads=1, max_edge=800).max_edge == 800
    with pytest.raises(InputError, match="unknown option max_shift, solver;"):
        CameraOptions.of(solver="ceres", max_shift=3)


def test_a_change_too_small_to_print_is_not_listed():
    def cameras(*params):
        return CameraSet.of([replace(camera(0), camera=Camera("SIMPLE_RADIAL", (320, 240), params))])

    notes = describe_changes(
        cameras(300, 160, 120, -0.0019462), cameras(301, 160, 120, -0.00194621), np.ones(1, bool)
    )
    assert notes == ["Intrinsics changed: f from 300 to 301."]
