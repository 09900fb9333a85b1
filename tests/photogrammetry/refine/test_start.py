"""Wrong poses that the start must find, on a walk whose photos overlap only their neighbours."""

import logging

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mvref
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import model_of, posed_cameras
from tests.photogrammetry.refine.walk import write_walk

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walk")
    return folder / "images", write_walk(folder, 10, (240, 180))


def turned(view, about, degrees):
    """Pitched about the camera `about`, as a tracker does with all that follows a jump."""
    turn = about.rotation.T @ Rotation.from_euler("x", degrees, True).as_matrix() @ about.rotation
    rotation, centre = view.rotation @ turn.T, turn @ (view.centre - about.centre) + about.centre
    return PosedCamera(view.camera, np.column_stack([rotation, -rotation @ centre]))


FAULTS = {
    "27 degrees off": lambda views: {4: turned(views[4], views[4], 27)},
    "swapped": lambda views: {1: views[7], 7: views[1]},
    "a tracker's jump": lambda views: {n: turned(views[n], views[6], 8) for n in range(6, 10)},
}


@pytest.mark.parametrize("fault", FAULTS)
def test_wrong_poses_are_found(walk, fault, caplog):
    (images, truth), names = walk, sorted(walk[1])
    given = disturbed(truth, 0.2)
    given |= {names[n]: view for n, view in FAULTS[fault]([given[name] for name in names]).items()}
    with caplog.at_level(logging.DEBUG, "mvref"):
        result = mvref.refine_model(
            images, model_of(given), intrinsics="fixed", patches=100, rounds=1, threads=1
        )
    found = posed_cameras(result.model)
    assert pose_errors(found, truth).rotations.max() < 0.1
    assert max(np.linalg.norm(found[name].centre - truth[name].centre) for name in names) < 0.05
    assert all(stage in caplog.text for stage in ("Found a start with", "Aligned", "observations: cost"))
