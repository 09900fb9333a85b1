import numpy as np
import pytest

from mvref.errors import InputError
from mvref.geometry.disturbance import disturbed
from mvref.geometry.shutter import PhotoMotion
from mvref.io.colmap.model import model_of
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.formats.motion import motion_text, read_motion
from tests.photogrammetry.sfm.scenes import camera

CAMERAS = {'a "b".png': camera(0), "1/c.png": camera(10), "2/c.png": camera(20), "still.png": camera(30)}
MOTIONS = {
    name: PhotoMotion(bool(number), 1e-3 * np.arange(number, number + 9), 0.02 if number else None)
    for number, name in enumerate(list(CAMERAS)[:3])
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "motion.json").write_text(motion_text(MOTIONS, model_of(CAMERAS)))
    return tmp_path / "motion.json"


@pytest.mark.parametrize("folder", ["", "images/"])
def test_motions_come_back_also_under_names_from_another_folder(path, folder):
    model = model_of({folder + name: posed for name, posed in CAMERAS.items()})
    found, notes = read_motion(path, model)
    assert not notes and found.keys() == {folder + name for name in MOTIONS}
    given = GivenModel(model, found)
    for name, wanted in MOTIONS.items():
        assert found[folder + name][::2] == wanted[::2]
        assert given.motions(given.cameras)[folder + name].by_rows == wanted.by_rows
        np.testing.assert_allclose(given.motions(given.cameras)[folder + name].motion, wanted.motion)


def test_the_motions_of_other_poses_and_the_files_of_others_are_ignored(path):
    found, notes = read_motion(path, model_of(disturbed(CAMERAS, 0.1)))
    assert not found and "has changed" in notes[0]
    path.write_text('{"frames": []}')
    assert (
        read_motion(path, model_of(CAMERAS))
        == read_motion(path.with_name("none"), model_of(CAMERAS))
        == ({}, [])
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "update mvref"),
        ("0.002", "NaN", "damaged"),
        ("rows", "r", "damaged"),
        ("}}\n", "", "damaged"),
        pytest.param('"rows"', "[" * 100_000, "damaged", id="nested"),
    ],
)
def test_a_newer_or_damaged_file_is_named(path, old, new, cause):
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"motion.json.*{cause}"):
        read_motion(path, model_of(CAMERAS))
