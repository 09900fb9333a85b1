from dataclasses import replace

import h5py
import numpy as np
import pytest

import mvref
from tests.io.samples import NAMES, Project, assert_refused, disagreement, sample, textures


def other_photos():
    crops = (np.ascontiguousarray(photo[100:280, 150:390]) for photo in textures()[1:])
    return dict(zip(NAMES, crops, strict=True))


def test_other_photos_of_the_same_size_are_refused(tmp_path, capsys):
    project = Project(tmp_path, replace(sample(), images=other_photos()))
    for command in (project.colmap_command, project.hloc_command):
        assert_refused(command, tmp_path, capsys, command[4], "do not fit", "% of 1", "could be aligned")
    with pytest.raises(mvref.InputError, match="check_photos=False"):
        project.scene.refine()
    assert project.through_colmap(check_photos=False).keys() == set(NAMES)


def test_keypoints_found_at_half_the_resolution_are_refused(tmp_path, capsys):
    project = Project(tmp_path, sample().with_keypoints(lambda points: points / 2))
    with h5py.File(project.features, "a") as file:
        for name in NAMES:
            del file[name]["image_size"]
    assert_refused(project.hloc_command, tmp_path, capsys, "lower resolution")


def test_one_other_photo_keeps_its_keypoints(caplog):
    scene = sample()
    scene.images["c.png"] = other_photos()["a.png"]
    scene.matches["a.png", "b.png"] = scene.matches["a.png", "b.png"][:50]  # so that it is not tried first
    result = mvref.refine(scene.images, scene.keypoints, scene.matches)
    assert "c.png" in caplog.text and "b.png" not in caplog.text
    np.testing.assert_array_equal(result.keypoints["c.png"], scene.keypoints["c.png"])
    moved = sum((result.keypoints[name] != scene.keypoints[name]).any(axis=1).sum() for name in NAMES)
    assert result.moved == moved >= 40


def test_coarse_keypoints_and_many_wrong_matches_are_no_reason_to_refuse():
    rng = np.random.default_rng(0)
    scene = sample().with_keypoints(lambda points: points + rng.normal(0, 2, points.shape))
    for pair, rows in scene.matches.items():
        scene.matches[pair] = np.r_[rows, rng.integers(0, 64, (60, 2))]
    assert disagreement(scene.refine()) < disagreement(scene.keypoints) / 2


@pytest.mark.parametrize("sequence", ["i_pool", "v_graffiti"])
def test_hard_but_genuine_pairs_are_refined(sequence, real_data, caplog):
    photos = {path.stem: path for path in (real_data / "hpatches" / sequence).glob("[1-6].*")}
    for key, rows in np.load(real_data / "pairs" / f"{sequence}.npz").items():
        if (other := key.rpartition("_")[2]) == "6":
            matches = {("1", other): np.c_[: len(rows), : len(rows)]}
            assert mvref.refine(photos, {"1": rows[:, :2], other: rows[:, 2:]}, matches).moved
    assert "do not fit" not in caplog.text
