import json

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvref.errors import InputError
from mvref.geometry.cameras import Camera
from mvref.photogrammetry.formats.calibration import calibrated_cameras

SIZES = {"a.jpg": (640, 480)}
MATRIX = np.array([[500.0, 0, 322], [0, 510, 236], [0, 0, 1]])
POINTS = np.random.default_rng(0).uniform((-1, -1, 2), (1, 1, 3), (20, 3))
ROS = """image_width: 640
image_height: 480
camera_matrix: {rows: 3, cols: 3, data: [500, 0, 322, 0, 510, 236, 0, 0, 1]}
distortion_model: equidistant
distortion_coefficients:
  data: [0.1, 0.01, 0, 0]
"""


def opencv_file(path, terms, size=(640, 480)):
    file = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for key, edge in zip(("image_width", "image_height"), size, strict=False):
        file.write(key, edge)
    file.write("camera_matrix", MATRIX)
    file.write("distortion_coefficients", np.array([terms], float))
    file.release()
    return path


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), count=st.sampled_from([5, 8]))
def test_opencvs_files_project_as_opencv_does(tmp_path_factory, suffix, seed, count):
    terms = np.random.default_rng(seed).normal(0, 0.03, count)
    path = opencv_file(tmp_path_factory.mktemp("cv") / f"camera.{suffix}", terms)
    expected = cv2.projectPoints(POINTS, np.zeros(3), np.zeros(3), MATRIX, terms)[0][:, 0]
    np.testing.assert_allclose(calibrated_cameras(path, SIZES)["a.jpg"].project(POINTS), expected, atol=1e-6)
    halved = calibrated_cameras(path, {"a.jpg": (320, 240)})["a.jpg"]
    np.testing.assert_allclose(halved.project(POINTS), (expected + 0.5) / 2 - 0.5, atol=1e-6)


def test_four_coefficients_are_a_fisheyes_only_if_something_says_so(tmp_path):
    fisheye = Camera("OPENCV_FISHEYE", (640, 480), (500, 510, 322.5, 236.5, 0.1, 0.01, 0, 0))
    assert calibrated_cameras(written(tmp_path / "ros.yaml", ROS), SIZES)["a.jpg"] == fisheye
    path = opencv_file(tmp_path / "a.yml", [0.1, 0.01, 0, 0])
    assert calibrated_cameras(path, SIZES, "OPENCV_FISHEYE")["a.jpg"] == fisheye
    assert calibrated_cameras(path, SIZES, "OPENCV")["a.jpg"].model == "OPENCV"
    with pytest.raises(InputError, match=r"a\.yml.*--camera-model"):
        calibrated_cameras(path, SIZES)


def test_several_cameras_go_by_name_then_by_size_then_by_folder(tmp_path):
    def focal_lengths(path, sizes):
        return [camera.focal_length for camera in calibrated_cameras(path, sizes).values()]

    path = written(
        tmp_path / "cameras.txt", "1 SIMPLE_PINHOLE 64 48 50 32 24\n2 SIMPLE_PINHOLE 64 48 70 32 24\n"
    )
    assert focal_lengths(path, {"right/a.jpg": (64, 48), "left/a.jpg": (128, 96)}) == [70, 100]
    with pytest.raises(InputError, match=r"2 of its cameras could be that of a\.jpg"):
        calibrated_cameras(path, SIZES)
    written(tmp_path / "images.txt", "1 1 0 0 0 0 0 0 2 a.jpg\n\n")
    assert focal_lengths(path, SIZES) == [700]
    frames = [{"file_path": "./images/b", "fl_x": 60}, {"file_path": "images\\a.jpg", "fl_x": 55}]
    path = written(tmp_path / "transforms.json", json.dumps({"w": 64, "h": 48, "frames": frames}))
    assert focal_lengths(path, {"a.jpg": (64, 48), "b.png": (64, 48)}) == [55, 60]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 PINHOLE 480 640 500 500 240 320\n", "480 x 640, but a.jpg is 640 x 480"),
        (ROS.replace("image_", "").replace("width: 640", "").replace("322", "640"), "states no image size"),
        (ROS.replace("0.1,", ".nan,"), "nan"),
        (ROS.replace("equidistant", "omni"), "OMNI"),
        (ROS.replace("distortion_coefficients", "coefficients"), "distortion_coefficients"),
        (ROS[:90], "cannot use"),
        ("a: &a [*a]\ncamera_matrix: *a", "cannot use"),
        ("<opencv_storage><K>", "cannot use"),
        ('{"frames": 3}', "frames"),
        ("", "no camera"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"(?s)given\.txt.*{cause}"):
        calibrated_cameras(written(tmp_path / "given.txt", text), SIZES)


@pytest.mark.parametrize("names", [("IMG_1.JPG", "IMG_2.JPG"), ("Left/1.jpg", "Right/1.jpg")])
def test_names_with_capitals_find_their_cameras(tmp_path, names):
    focals = dict(zip(names, (100, 200), strict=True))
    frames = [{"file_path": f"images/{name}", "fl_x": focals[name]} for name in reversed(names)]
    (path := tmp_path / "transforms.json").write_text(json.dumps({"w": 100, "h": 80, "frames": frames}))
    cameras = calibrated_cameras(path, dict.fromkeys(names, (100, 80)))
    assert {name: camera.focal_length for name, camera in cameras.items()} == focals
