import re
from dataclasses import replace
from functools import cache

import cv2
import h5py
import numpy as np
import pytest
from PIL import Image
from PIL.ExifTags import Base

import mvref
from mvref.io.hloc import files as hloc
from tests.io import posed
from tests.io.samples import NAMES, Project, assert_refused, disagreement, sample, textures


def other_photos():
    crops = (np.ascontiguousarray(photo[100:280, 150:390]) for photo in textures()[1:])
    return dict(zip(NAMES, crops, strict=True))


@pytest.mark.slow
def test_other_photos_of_the_same_size_are_refused(tmp_path, capsys):
    project = Project(tmp_path, replace(sample(), images=other_photos()))
    for command in (project.colmap_command, project.hloc_command):
        assert_refused(command, tmp_path, capsys, command[4], "do not fit", "% of 1", "could be aligned")
    with pytest.raises(mvref.InputError, match="check_photos=False"):
        project.scene.refine()
    assert project.through_colmap(check_photos=False).keys() == set(NAMES)


@pytest.mark.slow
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


@cache
def corners():
    """Two views of one photo, with a detector's keypoints in the first and their matches in the second."""
    image = cv2.cvtColor(textures()[0], cv2.COLOR_RGB2GRAY)[:384, :512]
    warp = np.array([[1.2, 0.05, -8], [0.05, 1.1, -9], [5e-4, 1e-4, 1]])
    points = cv2.goodFeaturesToTrack(image[:-40, :-40], 300, 0.001, 5)[:, 0].astype(float)
    truth = cv2.perspectiveTransform(points[None], warp)[0]
    return image, cv2.warpPerspective(image, warp, (512, 384)), points, truth, warp


FRAMES = {
    "about 41. x 30., a lower resolution": lambda points: (points + 0.5) * 0.8 - 0.5,
    "about 50. x 37., a lower resolution": lambda points: (points + 0.5) * 0.98 - 0.5,
    "about 56. x 42., a higher resolution": lambda points: (points + 0.5) * 1.1 - 0.5,
    "about 448 x 448": lambda points: (points + 0.5) * (448 / 512, 448 / 384) - 0.5,
    "between -1 and 1": lambda points: points / (256, 192) - 1,
    "EXIF orientation": lambda points: np.c_[383 - points[:, 1], points[:, 0]],
    r"\(y, x\)": lambda points: points[:, ::-1],
}


@pytest.mark.parametrize("cause", FRAMES)
def test_points_in_another_frame_are_refused_or_given_back(cause, caplog):
    image0, image1, *points, _ = corners()
    points0, points1 = map(FRAMES[cause], points)
    with pytest.raises(mvref.InputError, match=f"do not fit the photos.*{cause}"):
        mvref.refine({0: image0, 1: image1}, {0: points0, 1: points1}, {(0, 1): np.c_[:300, :300]})
    np.testing.assert_array_equal(mvref.refine_pair(image0, image1, points0, points1), points1)
    assert re.search(cause, caplog.text)


def test_a_pair_with_the_wrong_photo_comes_back_as_given(caplog):
    image0, _, points0, points1, _ = corners()
    other = cv2.resize(textures()[1], (512, 384))
    np.testing.assert_array_equal(mvref.refine_pair(image0, other, points0, points1), points1)
    assert "other photos" in caplog.text
    assert (mvref.refine_pair(image0, other, points0, points1, check_photos=False) != points1).any()


def test_a_grid_at_another_scale_is_told_from_a_guess_that_is_off(caplog):
    image0, image1, *_, warp = corners()
    grid = np.mgrid[60:440:16, 60:320:16].reshape(2, -1).T.astype(float)
    truth = cv2.perspectiveTransform(grid[None], warp)[0]
    located = mvref.refine_pair(image0, image1, grid, truth + np.array([3, -2]))
    assert np.median(np.linalg.norm(located - truth, axis=1)) < 0.1 and not caplog.text
    np.testing.assert_array_equal(mvref.refine_pair(image0, image1, 0.85 * grid, 0.85 * truth), 0.85 * truth)
    assert "lower resolution" in caplog.text


def test_a_query_in_another_frame_is_not_reliable(caplog):
    model, photos = posed.truth(), posed.photos()
    points = np.array([point.xy for point in model.find_image_with_name("0.png").points2D]) - 0.5
    matches = {"1.png": np.c_[: len(points), : len(points)]}
    assert mvref.refine_query(photos["0.png"], points, model, photos, matches).reliable.all()
    assert not caplog.text
    found = mvref.refine_query(photos["0.png"], 0.8 * points, model, photos, matches)
    np.testing.assert_array_equal(found.points2d, 0.8 * points)
    assert not found.reliable.any() and "do not fit" in caplog.text


@pytest.mark.parametrize("factor", [0.8, 0.98, 1.1])
def test_real_keypoints_at_another_scale_are_refused(factor, real_data):
    photos = {path.stem: path for path in (real_data / "hpatches" / "v_dogman").glob("[13].*")}
    rows = factor * np.load(real_data / "pairs" / "v_dogman.npz")["xfeat_3"]
    with pytest.raises(mvref.InputError, match="were found at about"):
        mvref.refine(photos, {"1": rows[:, :2], "3": rows[:, 2:]}, {("1", "3"): np.c_[:1500, :1500]})


@pytest.mark.parametrize("orientation", [1, 6])
@pytest.mark.slow
def test_deep_image_matching_records_the_height_first_and_in_half_precision(tmp_path, orientation):
    """It reads photos upright. 2,051 is not a float16."""
    exif, (a, b) = Image.Exif(), NAMES[:2]
    exif[Base.Orientation] = orientation
    with (
        h5py.File(tmp_path / "features.h5", "w") as features,
        h5py.File(tmp_path / "matches.h5", "w") as matches,
    ):
        for name in (a, b):
            Image.new("L", (2051, 40) if orientation == 1 else (40, 2051)).save(tmp_path / name, exif=exif)
            features[f"{name}/keypoints"] = np.float16([[2000, 20]])
            features[f"{name}/image_size"] = np.float16([40, 2051])
            if orientation == 6:
                features[f"{name}/tile_idx"] = np.float16([0])
        matches[f"{a}/{b}"] = [[0, 0]]
    images, _ = hloc.read(tmp_path, tmp_path / "features.h5", tmp_path / "matches.h5", None)
    assert images.size(a) == images.size(b) == (2051, 40)
