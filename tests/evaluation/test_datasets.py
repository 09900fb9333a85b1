import shutil

import numpy as np
import pytest
from PIL import Image

from mvref.errors import InputError
from mvref.evaluation.datasets.scenes import (
    CALIBRATION,
    find_scenes,
    read_camera_file,
    read_model_cameras,
    read_scene,
)
from mvref.evaluation.datasets.sequences import find_sequences, read_sequence
from mvref.evaluation.metrics.scan import read_scans
from mvref.io.colmap.model import read_model
from mvref.io.ply import read_vertices
from tests.evaluation.worlds import pose, views

CAMERA = "100 0 49.5\n0 101 39.5\n0 0 1\n0 0 0\n0 -1 0\n1 0 0\n0 0 1\n1 2 3\n100 80\n"
POINTS = "element vertex 2\nproperty uchar grey\nproperty double x\nproperty double y\nproperty double z\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_camera_file(tmp_path, encoding):
    (path := tmp_path / "a.camera").write_text(CAMERA, encoding, newline="\r\n")
    camera = read_camera_file(path)
    assert (camera.camera.size, camera.camera.params) == ((100, 80), (100, 101, 50, 40))
    assert camera.centre == pytest.approx([1, 2, 3])
    assert camera.cam_from_world @ [1, 3, 3, 1] == pytest.approx([1, 0, 0])


def test_an_eth3d_scene(scene):
    assert find_scenes(scene) == find_scenes(scene.parent) == [scene]
    found = read_scene(scene)
    assert found.names == sorted(found.names)
    assert found.cameras[found.names[2]].cam_from_world == pytest.approx(pose(views()[2]))
    assert len(read_scans(found.scan)) == 2


def test_a_scene_with_a_colmap_model_as_its_ground_truth(scene, tmp_path):
    copy = shutil.copytree(scene, tmp_path / "scene")
    (copy / "truth").mkdir()
    read_model(copy / CALIBRATION).write_binary(copy / "truth")
    shutil.rmtree(copy / CALIBRATION)
    next(copy.rglob("*0000.png")).unlink()
    found = read_scene(copy, needs_cameras=True)
    assert sorted(found.cameras) == found.names and len(found.names) == 6
    assert found.cameras[found.names[1]].cam_from_world == pytest.approx(pose(views()[2]))
    assert found.cameras[found.names[1]].camera.matrix == pytest.approx(views()[2].intrinsics)

    (copy / "images" / "dslr_images_undistorted").rename(copy / "images" / "moved")
    with pytest.raises(InputError, match="truth: none of its images is in"):
        read_scene(copy)


@pytest.mark.parametrize("rotation", ["0 0 0\n0 0 0", "0 1 0\n1 0 0"])
def test_a_camera_file_without_a_rotation_is_refused(tmp_path, rotation):
    (path := tmp_path / "a.camera").write_text(CAMERA.replace("0 -1 0\n1 0 0", rotation))
    with pytest.raises(InputError, match="not a rotation"):
        read_camera_file(path)


def test_a_text_model_with_points_and_spaces_in_names(tmp_path):
    (tmp_path / "cameras.txt").write_text("0 SIMPLE_PINHOLE 10 10 5 5 5\n")
    (tmp_path / "images.txt").write_text(
        "1 1 0 0 0 0 0 0 0 a.jpg\n\n2 1 0 0 0 0 0 0 0 my own b.jpg\n1.5 2 7 3 4 -1 5 6 9\n"
    )
    _, point_ids = read_model_cameras(tmp_path)
    assert {name: ids.tolist() for name, ids in point_ids.items()} == {
        "a.jpg": [],
        "my own b.jpg": [7, 9],
    }


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("cameras.txt", "0 PINHOLE 400 300 1 2", "cameras.txt, line 1.*4 parameters, not 2"),
        ("cameras.txt", "0 MIRROR 400 300 1 2", "no camera model MIRROR"),
        ("images.txt", "1 1 0 0 0 nan 0 0 0 a.png", "images.txt: a.png.*not a finite number"),
        ("images.txt", "1 1 0 0 0 0 0 0 99 a.png", "no camera 99"),
        ("images.txt", "1 1 0 0 0 0 0 0 0 gone.png", "gone.png: the file is missing"),
        ("images.txt", "", "lists no images"),
    ],
)
def test_a_bad_calibration_is_refused(scene, tmp_path, file, text, message):
    copy = shutil.copytree(scene, tmp_path / "scene")
    (copy / CALIBRATION / file).write_text(text)
    with pytest.raises(InputError, match=message):
        read_scene(copy)


def test_an_image_of_another_size_than_its_camera_is_refused(scene, tmp_path):
    copy = shutil.copytree(scene, tmp_path / "scene")
    Image.new("L", (200, 150)).save(next(copy.rglob("*.png")))
    with pytest.raises(InputError, match="is 200 x 150, but its camera is 400 x 300"):
        read_scene(copy)


def test_an_unreadable_image_can_be_skipped(scene, tmp_path):
    copy = shutil.copytree(scene, tmp_path / "scene")
    next(copy.rglob("*0003.png")).write_bytes(b"")
    found = read_scene(copy, needs_cameras=True, skip_unreadable=True)
    assert (len(found.names), len(found.cameras), list(found.skipped.values())) == (
        6,
        6,
        ["the file is empty"],
    )


@pytest.mark.parametrize(
    ("encoding", "body"),
    [
        ("ascii", b"9 1 2 3\n9 4 5 6\n0.5\n"),
        ("binary_big_endian", np.array([(9, 1, 2, 3), (9, 4, 5, 6)], "u1,>f8,>f8,>f8").tobytes()),
    ],
)
def test_ply_files(tmp_path, encoding, body):
    header = (
        f"ply\nformat {encoding} 1.0\ncomment x\n{POINTS}element camera 1\nproperty float f\nend_header\n"
    )
    (path := tmp_path / "scan.ply").write_bytes(header.encode() + body)
    assert read_vertices(path)["y"].tolist() == [2, 5]
    path.write_bytes(header.encode() + body[:8])
    with pytest.raises(InputError, match=r"scan\.ply: not a whole PLY"):
        read_vertices(path)


def test_the_protocol_leaves_out_the_large_sequences(sequences):
    assert [folder.name for folder in find_sequences(sequences)] == ["i_a", "v_b", "v_c"]
    assert list(read_sequence(sequences / "v_c").homographies) == list("23456")
