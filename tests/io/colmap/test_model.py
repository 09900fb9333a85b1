import os
import re
import shutil
import struct
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera
from mvref.io.colmap.model import build_model, find_model, posed_images, read_model, write_model
from mvref.io.colmap.model_records import parameter_names
from tests.io import posed
from tests.io.posed import assert_same_cameras

LENSES = [name for name in pycolmap.CameraModelId.__members__ if name != "INVALID"]
both_formats = pytest.mark.parametrize("text", [False, True], ids=["binary", "text"])


def written(folder, model=None, text=True, rigs=False):
    write_model(posed.truth() if model is None else model, folder, text, rigs)
    return folder


def edit(path, change):
    path.write_bytes(change(path.read_text()).encode())


def tracks(model):
    return {
        point_id: (*point.xyz, *point.color, [(e.image_id, e.point2D_idx) for e in point.track.elements])
        for point_id, point in model.points3D.items()
    }


@both_formats
def test_we_read_what_pycolmap_reads(tmp_path, text):
    written(tmp_path, posed.rig_model(), text)
    ours, theirs = read_model(tmp_path), pycolmap.Reconstruction(tmp_path)
    assert_same_cameras(ours, theirs)
    assert tracks(ours) == tracks(theirs) and ours.compute_num_observations() > 50
    assert {i: rig.num_sensors() for i, rig in ours.rigs.items()} == {1: 2, 2: 2}
    for image_id, image in theirs.images.items():
        assert ours.images[image_id].frame_id == image.frame_id
        np.testing.assert_array_equal(
            [p.xy for p in ours.images[image_id].points2D], [p.xy for p in image.points2D]
        )


@both_formats
def test_every_lens_and_the_order_of_images_survive(tmp_path, text):
    records = posed.records()
    for number, lens in enumerate(LENSES, start=1):
        values = 100 / np.arange(3, 3 + len(parameter_names(lens)))
        records.cameras[number] = Camera(lens, posed.SIZE, tuple(values.tolist()))
    records.images.reverse()
    records.images[0].pose[4:] = 4_000_000 + np.pi
    back = find_model(written(tmp_path, build_model(records), text)).records()
    assert back.cameras == records.cameras
    assert [image.name for image in back.images] == list(posed.NAMES[::-1])
    assert back.images[0].pose[4] == 4_000_000 + np.pi


@pytest.mark.parametrize("place", [".", "0", "sparse", "sparse/0", "colmap/sparse/0"])
def test_the_model_is_found_from_the_project(tmp_path, place):
    folder = written(tmp_path / place)
    assert find_model(tmp_path).folder == find_model(folder / "images.txt").folder == folder


def test_of_several_models_the_largest_is_taken_and_named(tmp_path, caplog):
    small = posed.records()
    del small.images[2:]
    written(tmp_path / "sparse/0", build_model(small))
    written(tmp_path / "sparse/1")
    assert read_model(tmp_path).num_reg_images() == 6
    assert str(tmp_path / "sparse/1") in caplog.text


def without_blank_lines(text):
    return re.sub(r"\n\s*\n", "\n", text).rstrip()


def with_commas(text):
    return re.sub(r"(?m)^[^#\n].*", lambda line: ", ".join(line[0].split(" ", 9)), text)


@pytest.mark.parametrize(
    "change",
    [
        str,
        without_blank_lines,
        with_commas,
        lambda text: with_commas(text).replace(", ", ","),
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", "  \n\n\t"),
    ],
)
def test_text_as_others_write_it_loses_no_image(tmp_path, change):
    names = ("my photo 1.jpg", "a,b.jpg", "0002", "été/写真 #3.JPG", "4 5 6.png", "last one.png")
    records = posed.records(names)
    for image in records.images:
        image.pixels, image.point_ids = image.pixels[:0], image.point_ids[:0]
    written(tmp_path, model := build_model(records))
    for path in tmp_path.iterdir():
        edit(path, change)
    assert_same_cameras(read_model(tmp_path), model)


def test_quaternions_are_normalised(tmp_path):
    (tmp_path / "cameras.txt").write_text("1 PINHOLE 640.0 480.0 500 500 320 240")
    (tmp_path / "images.txt").write_text("7 2 0 0 2 1 2 3 1 a.jpg")
    model = read_model(tmp_path)
    expected = [[0, -1, 0, 1], [1, 0, 0, 2], [0, 0, 1, 3]]
    np.testing.assert_allclose(model.images[7].cam_from_world().matrix(), expected, atol=1e-15)


def test_observations_that_only_one_side_lists_are_dropped(tmp_path):
    written(tmp_path, rigs=True)
    count = posed.truth().num_points3D()
    edit(tmp_path / "images.txt", lambda text: re.sub(r".* 2\.png\n.*\n", "", text))
    edit(tmp_path / "images.txt", lambda text: re.sub(r"( 3\.png\n).*", r"\1", text))
    model = read_model(tmp_path)
    assert (model.num_reg_images(), model.compute_num_observations()) == (5, 4 * count)

    (tmp_path / "points3D.txt").unlink()
    assert len(find_model(tmp_path).records().images[0].point_ids) == count
    assert read_model(tmp_path).compute_num_observations() == 0


def test_files_that_contradict_each_other_are_refused(tmp_path):
    written(tmp_path / "old", text=False, rigs=True)
    written(tmp_path / "new", posed.rough(), text=False)
    shutil.copy(tmp_path / "new/images.bin", tmp_path / "old")
    with pytest.raises(InputError, match=r"disagree on 6 poses.*Delete the rigs and frames"):
        read_model(tmp_path / "old")

    written(tmp_path / "new", posed.rough())
    edit(tmp_path / "new/images.txt", lambda text: re.sub(r"(\.\d{6})\d+", r"\1", text))
    assert_same_cameras(read_model(tmp_path / "new"), posed.rough())
    other_focal, with_cloud = posed.rough_records(), posed.rough_records()
    other_focal.cameras[1], with_cloud.points = posed.CAMERA.zoomed(1.001), posed.records().points
    for other in map(build_model, (posed.records(), other_focal, with_cloud)):
        written(tmp_path / "new", other)
        with pytest.raises(InputError, match=r"binary model and another in text.*images\.txt as the model"):
            read_model(tmp_path / "new")
        assert_same_cameras(read_model(tmp_path / "new/images.txt"), other)
    assert_same_cameras(read_model(tmp_path / "new/images.bin"), posed.rough())


@pytest.mark.parametrize(
    ("part", "pattern", "replacement", "cause"),
    [
        ("cameras", "PINHOLE", "PINHOLES", "line 4.*no camera model PINHOLES"),
        ("cameras", " 160 ", " ", "takes 4 parameters"),
        ("cameras", "240 320", "240 nan", "fx is nan"),
        ("cameras", "240 320", "240 -320", "must be positive"),
        ("images", r"(?m)^2 \S+", "2 nan", "1.png.*not a finite"),
        ("images", r"(?m)^2( \S+){4}", "2 0 0 0 0", "1.png.*no rotation"),
        ("images", r"(?m)^2 0\.", "2 0,", "line 7"),
        ("images", "1 1.png", "9 1.png", "no camera 9"),
        ("images", "1.png", "0.png", "0.png more than once"),
        ("images", r"(?m)^2 ", "1 ", "image 1 more than once"),
        ("images", r"(?m)^2 ", "-2 ", "cannot be the id"),
        ("images", r"(?s)3\.png.*", "3.p", "cut short"),
        ("points3D", r"(?m)^2 \S+", "2 inf", "point 2.*not a finite"),
        ("frames", r"(?m)^2 1 ", "2 5 ", "no rig 5"),
        ("frames", r"(?m)^2 1 .*\n", "", "no frame holds 1.png"),
    ],
)
def test_bad_text_is_refused_with_its_file_and_cause(tmp_path, part, pattern, replacement, cause):
    path = written(tmp_path, rigs=True) / f"{part}.txt"
    edit(path, lambda text: re.sub(pattern, replacement, text, count=1))
    with pytest.raises(InputError, match=f"{part}.txt.*{cause}"):
        read_model(tmp_path)


@pytest.mark.parametrize("part", ["cameras", "images", "points3D", "rigs", "frames"])
def test_cut_binary_files_and_huge_counts_are_refused(tmp_path, part):
    path = written(tmp_path, posed.rig_model(), text=False) / f"{part}.bin"
    whole = path.read_bytes()
    for damaged in (b"", whole[:-1], whole[: len(whole) // 2], struct.pack("<Q", 2**60) + whole[8:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=f"{part}.bin: cut short"):
            read_model(tmp_path)


@pytest.fixture(scope="module")
def rig_folder(tmp_path_factory):
    return written(tmp_path_factory.mktemp("rig"), posed.rig_model(), text=False)


@given(st.integers(0, 2**32))
@pytest.mark.slow
def test_a_damaged_byte_gives_a_model_or_a_message(rig_folder, seed):
    rng = np.random.default_rng(seed)
    for path in sorted(rig_folder.iterdir()):
        whole = path.read_bytes()
        damaged = bytearray(whole)
        damaged[rng.integers(min(len(whole), 200))] = rng.integers(256)
        path.write_bytes(damaged)
        try:
            assert posed_images(read_model(rig_folder))
        except InputError as error:
            assert str(rig_folder) in str(error)
        finally:
            path.write_bytes(whole)


@both_formats
@pytest.mark.parametrize("part", ["cameras", "images", "points3D", "frames"])
def test_a_write_that_was_cut_short_is_noticed(tmp_path, monkeypatch, text, part):
    name = "write_text" if text else "write_binary"
    write = getattr(pycolmap.Reconstruction, name)

    def onto_a_full_disk(model, folder):
        write(model, folder)
        path = next(tmp_path.glob(f"{part}.*"))
        os.truncate(path, path.stat().st_size - 3)

    monkeypatch.setattr(pycolmap.Reconstruction, name, onto_a_full_disk)
    with pytest.raises(OSError, match="cut short"):
        write_model(posed.truth(), tmp_path, text)


@both_formats
@pytest.mark.skipif(not shutil.which("colmap"), reason="needs the colmap program")
@pytest.mark.slow
def test_the_colmap_program_reads_what_we_write(tmp_path, text):
    written(tmp_path / "ours", model := posed.rig_model(), text)
    (tmp_path / "theirs").mkdir()
    paths = ["--input_path", tmp_path / "ours", "--output_path", tmp_path / "theirs"]
    subprocess.run(["colmap", "model_converter", *paths, "--output_type", "BIN"], check=True, timeout=100)
    assert_same_cameras(back := read_model(tmp_path / "theirs"), model)
    assert tracks(back) == tracks(model)


@pytest.mark.parametrize(
    ("name", "count"),
    [("arkit-txt", 20), ("colmap-old-bin", 2), ("kapture-fisheye-txt", 6), ("vggt-no-points", 2)],
)
def test_models_of_real_programs_are_written_back(tmp_path, real_data, name, count):
    files = find_model(real_data / "camera-files" / name)
    model = files.read()
    assert model.num_reg_images() == count
    assert_same_cameras(pycolmap.Reconstruction(written(tmp_path, model, files.is_text)), model)
    if name != "kapture-fisheye-txt":  # which pycolmap cannot read
        assert_same_cameras(model, pycolmap.Reconstruction(files.folder), 1e-6)


@pytest.mark.parametrize(
    ("line", "cut"),
    [("PINHOLE 320 240 320 320 160 120", 1), ("SIMPLE_RADIAL 320 240 320 160 120 3.1e-05", 4)],
)
def test_a_list_of_cameras_that_is_cut_inside_its_last_number_is_noticed(tmp_path, caplog, line, cut):
    (tmp_path / "images.txt").write_text("1 1 0 0 0 0 0 0 1 a.png\n\n")
    (tmp_path / "cameras.txt").write_text(f"1 {line}")
    assert read_model(tmp_path).cameras[1].params[-1] == float(line.split()[-1])
    assert "may be cut short" in caplog.text
    (tmp_path / "cameras.txt").write_text(f"1 {line[:-cut]}")
    with pytest.raises(InputError, match=r"cameras\.txt: .* so it is cut short"):
        read_model(tmp_path)
