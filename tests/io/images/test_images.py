import os
import pickle
import struct
import unicodedata
import zlib
from dataclasses import replace

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from mvref import InputError
from mvref.cli.commands import main
from mvref.io.images.image_set import ImageSet, list_images, read_image
from tests.io.samples import (
    NAMES,
    Project,
    assert_refused,
    assert_same,
    database_keypoints,
    disagreement,
    sample,
    write_images,
)


def grey(rgb):
    return cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)


def deep(pixels):
    return pixels.astype(np.uint16) * 257


def tagged(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    return exif


def by_pillow(mode, **settings):
    return lambda path, rgb: Image.fromarray(rgb).convert(mode).save(path, **settings)


WRITERS = {
    "grey16.png": lambda path, rgb: cv2.imwrite(str(path), deep(grey(rgb))),
    "colour16.png": lambda path, rgb: cv2.imwrite(str(path), deep(rgb)[..., ::-1]),
    "grey16.tif": lambda path, rgb: tifffile.imwrite(path, deep(grey(rgb)), byteorder=">"),
    "grey12.tif": lambda path, rgb: tifffile.imwrite(path, deep(grey(rgb)) >> 4),
    "colour16.tif": lambda path, rgb: tifffile.imwrite(path, deep(rgb), compression="zlib"),
    "colour16-lzw.tif": lambda path, rgb: cv2.imwrite(str(path), deep(rgb)[..., ::-1]),
    "grey16-lzw.tif": lambda path, rgb: cv2.imwrite(str(path), deep(grey(rgb))),
    "planar.tif": lambda path, rgb: tifffile.imwrite(
        path, deep(rgb).transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
    ),
    "float.tif": lambda path, rgb: tifffile.imwrite(path, grey(rgb).astype(np.float32) / 255),
    "colour16.ppm": lambda path, rgb: cv2.imwrite(str(path), deep(rgb)[..., ::-1]),
    "grey16.pgm": lambda path, rgb: cv2.imwrite(str(path), deep(grey(rgb))),
    "rgba.png": by_pillow("RGBA"),
    "grey-alpha.png": by_pillow("LA"),
    "palette.png": lambda path, rgb: (
        Image.fromarray(grey(rgb)).convert("P").save(path, transparency=bytes([255, 9]))
    ),
    "cmyk.jpg": by_pillow("CMYK", quality=100, subsampling=0),
    "progressive.jpg": by_pillow("RGB", quality=100, subsampling=0, progressive=True),
    "colour.ppm": by_pillow("RGB"),
    "grey.pgm": by_pillow("L"),
    "colour.bmp": by_pillow("RGB"),
    "lossless.webp": by_pillow("RGB", lossless=True, method=0),
    "colour.jp2": by_pillow("RGB"),
    "png-in-fact.jpg": by_pillow("RGB", format="PNG"),
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.slow
def test_every_format_gives_the_same_keypoints_up_to_rounding(kind, tmp_path):
    scene = sample()
    paths = {name: tmp_path / f"{name}.{kind}" for name in NAMES}
    for name, path in paths.items():
        WRITERS[kind](path, scene.images[name])
    rgb = scene.images["a.png"]
    assert np.abs(read_image(paths["a.png"], False).astype(int) - grey(rgb)).max() <= 2
    if kind.startswith(("colour", "planar", "rgba", "cmyk", "lossless")):
        assert np.abs(read_image(paths["a.png"], True).astype(int) - rgb).max() <= 2
    assert_same(replace(scene, images=paths).refine(), tolerance=0.1)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_truncated_file_of_any_format_is_found(kind, tmp_path):
    path = tmp_path / kind
    WRITERS[kind](path, sample().images["a.png"])
    assert not ImageSet({"x": path}).unreadable(["x"])
    os.truncate(path, path.stat().st_size * 2 // 3)
    assert "truncated" in ImageSet({"x": path}).unreadable(["x"])["x"]


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["jpg", "png", "webp", "tif", "lzw.tif"])
def test_exif_orientation_is_ignored(orientation, kind, tmp_path):
    image = Image.fromarray(sample().images["a.png"])
    settings = {"compression": "tiff_lzw"} if "lzw" in kind else {}
    plain, turned = tmp_path / f"plain.{kind}", tmp_path / f"turned.{kind}"
    image.save(plain, **settings)
    image.save(turned, exif=tagged(orientation), **settings)
    assert ImageSet({"x": turned}).size("x") == image.size
    np.testing.assert_array_equal(read_image(turned, True), read_image(plain, True))
    if kind == "jpg":
        upright = ImageSet({"x": turned}, upright=["x"])
        with Image.open(turned) as stored:
            wanted = ImageOps.exif_transpose(stored)
        np.testing.assert_array_equal(upright.read("x", True), wanted)
        assert upright.size("x") == wanted.size


def test_tagged_jpegs_refine_as_untagged_ones_do(tmp_path):
    project, results = Project(tmp_path), []
    for orientations in ((1, 1, 1), (3, 6, 8)):
        for name, orientation in zip(NAMES, orientations, strict=True):
            Image.fromarray(project.scene.images[name]).save(
                project.images / name, "JPEG", quality=95, exif=tagged(orientation)
            )
        results.append(project.through_colmap())
    np.testing.assert_equal(*results)
    assert disagreement(results[1]) < 0.15


def test_a_video_after_a_jpeg_is_fine_and_a_thumbnail_hides_no_truncation(tmp_path):
    path = tmp_path / "x.jpg"
    Image.fromarray(sample().images["a.png"]).save(path, comment=b"a thumbnail ends like this: \xff\xd9")
    whole = path.read_bytes()
    path.write_bytes(whole + b"ftypmp42" * 100)
    assert not ImageSet({"x": path}).unreadable(["x"])
    path.write_bytes(whole[:3000] + bytes(len(whole)))
    assert ImageSet({"x": path}).unreadable(["x"])


@pytest.mark.parametrize(
    "names",
    [
        ("day 1/a, left.png", "day 1/été.PNG", "写真/Фото.png"),
        ("cam\\a.png", "cam\\b.png", "cam\\deep\\c.png"),
    ],
)
@pytest.mark.slow
def test_unusual_names(names, tmp_path):
    project = Project(tmp_path, sample().renamed(names))
    assert_same(project.through_colmap(), tolerance=0.01)
    assert_same(project.through_hloc(), tolerance=0.01)


def test_accents_that_macos_decomposed(tmp_path):
    project = Project(tmp_path, sample().renamed(["a é.png", "b.png", "c.png"]))
    (project.images / "a é.png").rename(project.images / unicodedata.normalize("NFD", "a é.png"))
    assert_same(project.through_colmap())


def test_links_to_images_and_folders(tmp_path):
    project = Project(tmp_path, sample().renamed(["a.png", "far/b.png", "far/c.png"]))
    (tmp_path / "disk").mkdir()
    for name in ("a.png", "far"):
        (project.images / name).symlink_to((project.images / name).rename(tmp_path / "disk" / name))
    (project.images / "far" / "loop").symlink_to(project.images)
    for stray in (".DS_Store", "._a.png", "Thumbs.db", "notes.txt"):
        (project.images / stray).write_text("x")
    assert list_images(project.images) == ["a.png", "far/b.png", "far/c.png"]
    assert_same(project.through_colmap())


def test_images_of_very_different_sizes():
    scene = sample()
    scene.images["c.png"] = cv2.resize(scene.images["c.png"], None, fx=3, fy=3, interpolation=cv2.INTER_CUBIC)
    scene.keypoints["c.png"] = (scene.keypoints["c.png"] + 0.5) * 3 - 0.5
    refined = scene.refine()
    refined["c.png"] = (refined["c.png"] + 0.5) / 3 - 0.5
    assert disagreement(refined) < 0.25


@pytest.mark.parametrize("shape", [(1, 1), (5, 7), (2, 3000)])
def test_an_image_smaller_than_a_patch(shape):
    scene = sample()
    scene.images["tiny"] = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    scene.keypoints["tiny"] = np.array([[0, 0], [0.4, 0.3]], np.float32)
    scene.matches["a.png", "tiny"] = np.array([[62, 0], [63, 1]])
    refined = scene.refine()
    assert np.isfinite(refined.pop("tiny")).all()
    assert disagreement(refined) < 0.15


@pytest.mark.parametrize("level", [0, 128, 255])
def test_keypoints_on_flat_patches_stay_put(level):
    scene = sample()
    for image in scene.images.values():
        image[:] = level
    np.testing.assert_equal(scene.refine(), scene.keypoints)


def test_keypoints_on_and_past_the_border():
    scene = sample()
    edge = np.array([[0, 0], [239, 179], [-0.7, 90], [241, 181], [-500, 1e6], [3e38, -3e38]], np.float32)
    scene = scene.with_keypoints(lambda points: np.r_[points, edge])
    for pair, rows in scene.matches.items():
        scene.matches[pair] = np.r_[rows, np.c_[64:70, 64:70]]
    refined = scene.refine()
    assert disagreement({name: points[:64] for name, points in refined.items()}) < 0.15
    for points in refined.values():
        assert np.isfinite(points).all()
        np.testing.assert_array_equal(points[-2:], edge[-2:])


@pytest.mark.slow
def test_an_image_of_another_size_than_recorded_is_refused(tmp_path, capsys):
    project = Project(tmp_path)
    write_images(project.images, {"b.png": project.scene.images["b.png"][::2, ::2]})
    for command in (project.colmap_command, project.hloc_command):
        assert_refused(command, tmp_path, capsys, "b.png", "120 x 90", "240 x 180")


@pytest.mark.slow
def test_unreadable_images_are_all_named(tmp_path, capsys):
    project = Project(tmp_path)
    (project.images / "a.png").unlink()
    os.truncate(project.images / "b.png", 0)
    os.truncate(project.images / "c.png", 5000)
    for command in (project.colmap_command, project.hloc_command):
        assert_refused(
            command, tmp_path, capsys, *NAMES, "missing", "empty", "truncated", "--skip-unreadable"
        )


def test_skipping_unreadable_images_leaves_their_keypoints_alone(tmp_path, capsys):
    project = Project(tmp_path)
    os.truncate(project.images / "c.png", 5000)
    assert main([*project.colmap_command, "--skip-unreadable"]) == 0
    assert "c.png" in capsys.readouterr().err
    before, after = database_keypoints(project.database), database_keypoints(project.out_db)
    assert after["c.png"].tobytes() == before["c.png"].tobytes()
    assert (after["a.png"] != before["a.png"]).any() or (after["b.png"] != before["b.png"]).any()


def test_a_header_past_the_pixel_limit_is_refused_without_decoding(tmp_path, capsys):
    project = Project(tmp_path)
    data = bytearray((project.images / "a.png").read_bytes())
    data[16:24] = struct.pack(">II", 60000, 50000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (project.images / "a.png").write_bytes(data)
    assert_refused(project.colmap_command, tmp_path, capsys, "a.png", "60000 x 50000", "limit")


def test_our_limit_replaces_that_of_pillow(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    for kind in ("rgba.png", "progressive.jpg", "colour16-lzw.tif"):
        WRITERS[kind](tmp_path / kind, sample().images["a.png"])
        assert read_image(tmp_path / kind, False).shape == (180, 240)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["rgba.png", "progressive.jpg", "colour16.tif", "colour.bmp", "grey16.pgm"])
@given(damage=st.lists(st.tuples(st.integers(0, 700), st.integers(0, 255)), min_size=1, max_size=4))
def test_a_damaged_image_gives_pixels_or_our_error(kind, damage, tmp_path_factory):
    path = tmp_path_factory.mktemp("damaged") / kind
    WRITERS[kind](path, sample().images["a.png"][:32, :32])
    data = bytearray(path.read_bytes())
    for place, value in damage:
        data[place % len(data)] = value
    path.write_bytes(data)
    try:
        assert read_image(path, False).shape[::-1] == ImageSet({"x": path}).size("x")
    except InputError as error:
        assert kind in str(error)


def test_a_set_survives_pickling_and_fingerprints_follow_content(tmp_path):
    pixels = sample().images["a.png"]
    write_images(tmp_path, {"x.png": pixels, "y.png": pixels, "z.png": pixels[::-1]})
    images = pickle.loads(pickle.dumps(ImageSet.in_folder(tmp_path, list_images(tmp_path))))
    assert images.fingerprint("x.png") == images.fingerprint("y.png") != images.fingerprint("z.png")
