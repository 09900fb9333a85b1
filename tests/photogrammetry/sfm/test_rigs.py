import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import model_of
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.sfm import rigs
from mvref.photogrammetry.sfm.options import ReconstructOptions

CAMERA = Camera.centred("PINHOLE", (64, 48), 50)


def pose(rotation, translation):
    return pycolmap.Rigid3d(pycolmap.Rotation3d(np.array(rotation, float)), np.array(translation, float))


def path(folder, cam_from_rig, seed=0, noise=1e-3):
    rng, errors = np.random.default_rng(seed), np.random.default_rng(len(folder))
    poses = [pose(rng.normal(0, 0.1, 3), rng.normal(0, 0.2, 3) - [0, 0, n]) for n in range(12)]
    return {
        f"{folder}/{n}.jpg": PosedCamera(
            CAMERA, (pose(*errors.normal(0, noise, (2, 3))) * cam_from_rig * p).matrix()
        )
        for n, p in enumerate(poses)
    }


def degrees_between(a, b):
    return np.degrees(Rotation.from_quat((a * b.inverse()).rotation.quat).magnitude())


@pytest.mark.parametrize("baseline", [0, 0.3])
def test_a_rig_is_calibrated_from_the_frames_that_agree(baseline):
    true = pose([0.1, 1.5, 0], [baseline, 0, 0])
    cameras = path("a", pycolmap.Rigid3d()) | path("bb", true)
    cameras["bb/3.jpg"] = cameras["a/7.jpg"]
    rig = rigs.calibrate([model_of(cameras)])
    assert list(rig) == ["a/", "bb/"] and degrees_between(rig["bb/"], true) < 0.1
    np.testing.assert_allclose(rig["bb/"].translation, true.translation, atol=0.01 * baseline)


def test_cameras_that_share_no_view_are_calibrated_from_their_motions():
    true = pose([0, 3.1, 0.1], [0, 0, -0.02])
    back = model_of(path("bb", true))
    back.transform(pycolmap.Sim3d(7, pycolmap.Rotation3d(np.array([1.0, 2, 0])), np.ones(3)))
    assert degrees_between(rigs.calibrate([model_of(path("a", pycolmap.Rigid3d())), back])["bb/"], true) < 1


def test_folders_that_are_no_rig_are_refused():
    with pytest.raises(InputError, match="no rig"):
        rigs.calibrate([model_of(path("a", pycolmap.Rigid3d()) | path("bb", pycolmap.Rigid3d(), seed=1))])
    for names in (["1.jpg", "2.jpg"], ["a/1.jpg", "b/2.jpg"], ["a/1.jpg", "a/b/1.jpg"]):
        with pytest.raises(InputError, match="a folder for each camera"):
            rigs.check_layout(names)


def test_the_flag_is_suggested_where_folders_repeat_their_names():
    def hint(first, **options):
        names = [f"{folder}/{first * folder + n}.jpg" for folder in (0, 1) for n in range(5)]
        return rigs.hint(ImageSet(dict.fromkeys(names, np.zeros((4, 4)))), ReconstructOptions(**options))

    assert "--camera rig" in hint(0) and hint(0, camera="rig") is None and hint(3) is None
