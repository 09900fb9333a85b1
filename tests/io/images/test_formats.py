"""HEIC, EXIF, ranges of pixels and headers that lie.

portrait.heic is a crop of scikit-image's astronaut (NASA, public domain), saved with orientation 6.
"""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage.data import astronaut

from mvref.io.images import formats, image_set
from mvref.io.images.exif import Exif
from mvref.io.images.image_set import ImageSet, list_images, list_unsupported, read_exif, read_image
from mvref.io.images.pixels import to_uint8

HEIC = Path(__file__).with_name("portrait.heic")
PHOTO = astronaut()[::2, ::2]
GREY = to_uint8(PHOTO, color=False)


def test_heic_is_read_upright_with_its_tags(tmp_path):
    images = ImageSet({"x": HEIC, "cut": tmp_path / "cut.heic"})
    upright = np.rot90(astronaut()[40:136, 160:288], -1)
    assert images.size("x") == (96, 128)
    assert np.abs(images.read("x", color=True).astype(int) - upright).mean() < 4
    assert images.exif("x") == Exif("Maker", "Phone 1", 1, 4.25, 26)
    (tmp_path / "cut.heic").write_bytes(HEIC.read_bytes()[:-200])
    assert list(images.unreadable(["x", "cut"])) == ["cut"]


@pytest.mark.parametrize("kind", ["jpg", "png", "webp", "tif", "jp2"])
def test_exif_of_every_format(kind, tmp_path):
    tags, path = Image.Exif(), tmp_path / f"x.{kind}"
    tags.update({271: "Maker\0", 272: "Phone 1 ", 274: 6, 0x8769: {37386: 4.25, 41989: 26}})
    Image.fromarray(GREY).save(path)
    assert read_exif(path) == Exif()
    if kind == "jp2":
        box = b"uuidJpgTiffExif->JP2" + tags.tobytes()[6:]
        path.write_bytes(path.read_bytes() + struct.pack(">I", len(box) + 4) + box)
    else:
        Image.fromarray(GREY).save(path, exif=tags.tobytes())
    found = read_exif(path)
    assert found == Exif("Maker", "Phone 1", 6, 4.25, 26)
    assert found.focal_pixels((3600, 2400)) == pytest.approx(2600)
    assert not found.gps


def test_a_focal_length_from_the_sensor_follows_resizing():
    tags = Image.Exif()
    tags.update({37386: 18.0, 41989: 0, 41486: 2500.0, 41488: 3, 40962: 6000, 40963: 4000})
    assert Exif.of(tags).focal_pixels((1000, 1500)) == pytest.approx(18 / 24 * 1500)


@pytest.mark.parametrize(
    ("date", "fraction", "seconds"),
    [
        ("1970:01:02 00:01:05", "025 ", 86465.025),
        ("1970:01:01 00:00:07", "", 7),
        ("0000:00:00 00:00:00", "5", None),
    ],
)
def test_the_time_of_a_photo(date, fraction, seconds):
    tags = Image.Exif()
    tags.update({36867: date, 37521: fraction})
    assert Exif.of(tags).seconds == seconds


def test_damaged_tags_count_as_none(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "x.webp", exif=b"Exif\0\0not a TIFF directory")
    assert read_exif(tmp_path / "x.webp") == Exif()


def test_no_file_that_looks_like_a_photo_goes_unlisted(tmp_path):
    for name in ("a.HEIC", "b.NEF", "c.avif", "notes.txt"):
        (tmp_path / name).touch()
    assert list_images(tmp_path) == ["a.HEIC"]
    causes = list_unsupported(tmp_path)
    assert list(causes) == ["b.NEF", "c.avif"]
    assert "RAW" in causes["b.NEF"]


@pytest.mark.parametrize(
    ("dtype", "black", "white", "stray"),
    [
        (np.float32, 0, 1, 2.5),
        (np.float16, 0, 1, np.inf),
        (np.float32, 0, 255, 1e30),
        (np.float32, 0, 1e-4, 1),
        (np.float32, 0, 1.8, np.nan),
        (np.float32, -1, 1, 40),
        (np.float32, 291.5, 303.0, -9999),
        (np.float64, 1e9, 1e9 + 1, 0),
        (np.uint16, 0, 1023, 65535),
        (np.uint16, 0, 4095, 65535),
        (np.uint16, 0, 16383, 65535),
        (np.uint16, 29000, 30500, 0),
        (np.int16, -2000, 3000, -32768),
    ],
)
def test_any_range_gives_the_same_pixels_whatever_a_few_strays_hold(dtype, black, white, stray):
    pixels = (black + GREY / 255 * (white - black)).astype(dtype)
    pixels[0, :20] = stray
    assert np.abs(to_uint8(pixels, color=False).astype(int) - GREY)[1:].max() <= 1


@pytest.mark.slow
def test_a_small_object_before_a_wide_background_keeps_its_range():
    pixels = np.full((4000, 4000), -9999, np.float32)
    pixels[:256, :256] = 20 + GREY / 25
    assert np.abs(to_uint8(pixels, color=False)[:256, :256].astype(int) - GREY).max() <= 5


@given(st.lists(st.floats(width=32), min_size=4, max_size=4))
def test_scaling_keeps_the_order_of_any_values(values):
    pixels = np.sort(np.array(values, np.float32))
    scaled = to_uint8(pixels.reshape(2, 2), color=False).ravel()[~np.isnan(pixels)]
    assert (np.diff(scaled.astype(int)) >= 0).all()


def declare(path, edge):
    """Make the header of a square image claim another size."""
    data = bytearray(path.read_bytes())
    if path.suffix == ".png":
        data[16:24] = struct.pack(">II", edge, edge)
        data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    elif path.suffix == ".jpg":
        struct.pack_into(">HH", data, data.index(b"\x00\x11\x08") + 3, edge, edge)
    elif path.suffix == ".bmp":
        struct.pack_into("<II", data, 18, edge, edge)
    elif path.suffix == ".j2k":
        struct.pack_into(">II8xII", data, 8, edge, edge, edge, edge)
    path.write_bytes(data)
    if path.suffix == ".tif":
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength"):
                file.pages.first.tags[tag].overwrite(edge)


@pytest.mark.parametrize("kind", ["png", "jpg", "long.jpg", "progressive.jpg", "bmp", "j2k", "tif"])
def test_a_broken_file_that_declares_484_million_pixels_is_found_without_decoding(kind, tmp_path):
    path, pixels = tmp_path / f"x.{kind}", np.tile(PHOTO, (5, 5, 1)) if "." in kind else PHOTO
    Image.fromarray(pixels).save(path, quality=98, progressive=kind.startswith("progressive"))
    declare(path, 9000 if kind.startswith("progressive") else 22000)
    assert "and holds fewer" in ImageSet({"x": path}).unreadable(["x"])["x"]


@pytest.mark.parametrize("kind", ["png", "jpg", "bmp", "j2k", "tif", "webp", "ppm"])
def test_a_whole_file_holds_its_pixels(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(image_set, "_LARGE", 0)
    Image.fromarray(PHOTO).save(tmp_path / f"x.{kind}", quality=10)
    assert not ImageSet({"x": tmp_path / f"x.{kind}"}).unreadable(["x"])
    assert read_image(tmp_path / f"x.{kind}", color=True).shape == PHOTO.shape


@pytest.mark.parametrize("color", [False, True])
def test_a_large_jpeg_has_the_same_pixels_by_its_quicker_decoder(color, tmp_path, monkeypatch):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(PHOTO[:200]).save(path := tmp_path / "a.jpg", exif=exif)
    usual = read_image(path, color=color)
    monkeypatch.setattr(formats, "_LARGE", 0)
    np.testing.assert_array_equal(read_image(path, color=color), usual)
