import json
import os
import shutil

import numpy as np
import pytest
from PIL import Image

from mvref.cli.commands import main
from mvref.colmap_api import pycolmap
from tests.io.samples import assert_refused, database_keypoints, write_images, write_rendered_photos


def command(folder, *flags):
    return [
        "reconstruct",
        "--images",
        str(folder / "photos"),
        "--output",
        str(folder / "out"),
        "--threads",
        "1",
        *flags,
    ]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    photos = write_rendered_photos(folder / "photos", size=(400, 300))
    (photos / "day 2").mkdir()
    (photos / "1.png").rename(photos / "day 2" / "été.PNG")
    with Image.open(photos / "2.png") as image:
        image.save(photos / "2.webp", lossless=True)
    (photos / "2.png").unlink()
    for stray in (".DS_Store", "._0.png", "notes.txt"):
        (photos / stray).write_text("x")
    assert main(command(folder, "--report", str(folder / "extra.html"))) == 0
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_the_model_is_built_on_refined_keypoints(finished):
    out = finished / "out"
    model = pycolmap.Reconstruction(out / "sparse" / "0")
    assert model.num_reg_images() == 4 and model.compute_mean_reprojection_error() < 0.15
    raw, refined = database_keypoints(out / "raw.db"), database_keypoints(out / "database.db")
    for image in model.images.values():
        np.testing.assert_allclose(
            [point.xy for point in image.points2D], refined[image.name][:, :2], atol=1e-4
        )
        assert (refined[image.name] != raw[image.name]).any()
    assert f"element vertex {model.num_points3D()}".encode() in (out / "points.ply").read_bytes()
    assert "Registered 4 of 4" in (out / "report.html").read_text() == (finished / "extra.html").read_text()


def test_a_rerun_skips_finished_stages(folder, capsys):
    def stamps():
        return [(folder / "out" / name).stat().st_ino for name in ("raw.db", "database.db")]

    before = stamps()
    assert main(command(folder, "--report", str(folder / "extra.html"))) == 0
    assert capsys.readouterr().err.count("Skipping") == 3
    shutil.rmtree(folder / "out" / "sparse")
    assert main(command(folder)) == 0
    assert stamps() == before and (folder / "out" / "sparse" / "0" / "points3D.bin").exists()


def test_other_settings_or_photos_need_overwrite(folder, capsys):
    assert_refused(command(folder, "--max-edge", "300"), folder, capsys, "refinement", "--overwrite")
    assert main(command(folder, "--max-edge", "300", "--overwrite")) == 0
    assert capsys.readouterr().err.count("Skipping") == 1
    (folder / "photos" / "0.png").unlink()
    assert_refused(command(folder, "--max-edge", "300"), folder, capsys, "matching", "--overwrite")


def test_files_of_the_user_or_of_a_newer_version_are_not_replaced(folder, capsys):
    (folder / "out" / "stages.json").write_text(json.dumps({"version": 99}))
    assert_refused(command(folder, "--overwrite"), folder, capsys, "newer")
    (folder / "out" / "stages.json").unlink()
    assert_refused(command(folder), folder, capsys, "exists already")


def test_bad_input_is_refused_before_any_work(folder, capsys):
    shutil.rmtree(folder / "out")
    assert_refused(command(folder, "--feature", "best"), folder, capsys, "best", "sift")
    assert_refused(command(folder, "--aligner", "best"), folder, capsys, "best")
    for name in ("0.png", "3.png", "2.webp"):
        os.truncate(folder / "photos" / name, 900)
    assert_refused(command(folder), folder, capsys, "0.png", "3.png", "--skip-unreadable")
    assert_refused(command(folder, "--skip-unreadable"), folder, capsys, "at least 2")


def test_photos_that_do_not_overlap(tmp_path, capsys):
    noise = np.random.default_rng(0).integers(0, 256, (2, 90, 120), np.uint8)
    write_images(tmp_path / "photos", {"a.png": noise[0], "b.png": noise[1], "flat.png": 0 * noise[0]})
    assert main(command(tmp_path)) == 2
    assert "no model" in capsys.readouterr().err and not (tmp_path / "out" / "sparse").exists()


def test_another_feature(tmp_path):
    write_rendered_photos(tmp_path / "photos", size=(640, 480))
    assert main(command(tmp_path, "--feature", "surf")) == 0
    model = pycolmap.Reconstruction(tmp_path / "out" / "sparse" / "0")
    assert model.num_reg_images() == 4 and model.compute_mean_reprojection_error() < 0.3


def test_formats_that_colmap_reads_differently_or_not_at_all(tmp_path):
    photos, exif = write_rendered_photos(tmp_path / "photos", 5, (400, 300)), Image.Exif()
    exif[274] = 6
    for index, (mode, suffix) in enumerate([("RGB", "jpg"), ("RGB", "tif"), ("CMYK", "jpg"), ("RGB", "jp2")]):
        with Image.open(photos / f"{index}.png") as image:
            settings = {"quality": 98} if suffix == "jpg" else {}
            image.convert(mode).save(photos / f"{index}.{suffix}", exif=exif, **settings)
        (photos / f"{index}.png").unlink()
    assert main(command(tmp_path)) == 0
    model = pycolmap.Reconstruction(tmp_path / "out" / "sparse" / "0")
    assert model.num_reg_images() == 5 and model.compute_mean_reprojection_error() < 0.15


def test_two_photos_are_enough(tmp_path):
    write_rendered_photos(tmp_path / "photos", 2, (400, 300))
    assert main(command(tmp_path)) == 0
    assert pycolmap.Reconstruction(tmp_path / "out" / "sparse" / "0").num_points3D() > 50
