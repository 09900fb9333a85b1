"""What is personal stays out of a dataset, unless it is asked for."""

import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms
from PIL.ExifTags import IFD, Base
from PIL.PngImagePlugin import PngInfo

from mvref.geometry.cameras import Camera
from mvref.io.colmap.model import build_model
from mvref.photogrammetry.api.export import export_model
from mvref.photogrammetry.capture.metadata import stripped
from mvref.photogrammetry.geometry.world import World
from tests.io import posed

SECRET = "Qx7-personal"
LENS = {Base.ExposureTime: 0.25, Base.FNumber: 2.0, Base.FocalLength: 4.5, Base.LensModel: "Wide"}
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.fixture(autouse=True)
def without_the_judge(monkeypatch):
    posed.replace_judge_of_export(monkeypatch)


def segment(code, content):
    return bytes([0xFF, code]) + (len(content) + 2).to_bytes(2) + content


def personal_photo(pixels, kind, **settings):
    """With the secret in every kind of metadata that the format has."""
    exif, text, secret, stream = Image.Exif(), PngInfo(), SECRET.encode(), io.BytesIO()
    exif.update(dict.fromkeys((Base.Artist, Base.Copyright, Base.ImageDescription, Base.DateTime), SECRET))
    exif[Base.Model] = "Pinhole 3"
    owner = (Base.CameraOwnerName, Base.BodySerialNumber, Base.LensSerialNumber, Base.DateTimeOriginal)
    exif[IFD.Exif] = LENS | dict.fromkeys(owner, SECRET) | {Base.MakerNote: secret, Base.UserComment: secret}
    exif[IFD.GPSInfo] = {1: "N", 2: (46.0, 50.0, 33.5), 18: SECRET}
    text.add_text("Author", SECRET)
    text.add_text("Comment", SECRET, zip=True)
    text.add_itxt("XML:com.adobe.xmp", SECRET)
    text.add(b"prVt", secret, after_idat=True)
    settings |= {"exif": exif.tobytes(), "xmp": secret, "comment": secret, "icc_profile": PROFILE}
    Image.fromarray(pixels).save(stream, kind, pnginfo=text, **settings)
    content = stream.getvalue()
    if kind == "JPEG":  # a thumbnail in JFIF's own segment, IPTC, content credentials, and a late comment
        jfif = segment(0xE0, content[6:18] + b"\2\2" + secret)
        others = segment(0xED, b"Photoshop 3.0\0" + secret) + segment(0xEB, b"JP\xff\xd9" + secret)
        content = content[:2] + jfif + others + content[20:-2] + segment(0xFE, secret) + content[-2:]
    return content + (b"\xff\xd8" + secret + b"\xff\xd9" if kind in ("JPEG", "PNG") else b"")


@pytest.mark.parametrize("distortion", [0, -0.1])
def test_only_exposure_and_lens_tags_travel(tmp_path, distortion):
    records = posed.records()
    records.cameras[1] = Camera("SIMPLE_RADIAL", posed.SIZE, (320, 160, 120, distortion))
    project = posed.write_project(tmp_path / "project", build_model(records))
    kinds = ("JPEG", "JPEG", "PNG", "WEBP", "TIFF", "JPEG2000")
    for (name, pixels), kind in zip(posed.photos().items(), kinds, strict=True):
        (project / "images" / name).write_bytes(personal_photo(pixels, kind, progressive=name == "1.png"))
    export_model(None, project, out := tmp_path / "out")

    assert not [file for file in out.rglob("*") if file.is_file() and SECRET.encode() in file.read_bytes()]
    for path, kind in zip(sorted(out.glob("images/*")), kinds, strict=True):
        with Image.open(path) as photo, Image.open(project / "images" / f"{path.stem}.png") as original:
            assert distortion or np.array_equal(photo, original)
            tags = photo.getexif()
            assert not getattr(photo, "text", None) and tags.keys() <= {Base.Model, IFD.Exif}
            assert kind == "JPEG2000" or (tags[Base.Model], tags.get_ifd(IFD.Exif)) == ("Pinhole 3", LENS)
            assert kind not in ("JPEG", "PNG") or photo.info["icc_profile"] == PROFILE

    export_model(None, project, tmp_path / "all", exclude=posed.NAMES[1:], keep_metadata=True)
    with Image.open(tmp_path / "all/images/0.jpg") as photo:
        assert photo.getexif()[Base.Artist] == photo.getexif().get_ifd(IFD.GPSInfo)[18] == SECRET


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.integers(0, 99),
    st.booleans(),
    st.integers(0, 3),
    st.binary(max_size=20),
    st.sampled_from(["L", "RGB", "CMYK"]),
)
def test_stripping_a_jpeg_leaves_exactly_its_picture(seed, progressive, restarts, extra, mode):
    noise, stream = np.random.default_rng(seed).integers(0, 256, (24, 40, 3), np.uint8), io.BytesIO()
    Image.fromarray(noise).convert(mode).save(
        stream, "JPEG", progressive=progressive, restart_marker_blocks=restarts
    )
    clean = stream.getvalue()
    assert stripped(clean[:2] + segment(0xE1, extra) + clean[2:] + extra, b"") == clean


@pytest.mark.parametrize("world", ["keep", "level"])
def test_no_place_and_no_absolute_path_is_in_the_dataset(tmp_path, world):
    names = [
        f"/home/{SECRET}/0.png",
        f"C:\\Users\\{SECRET}\\1.png",
        f"../../{SECRET}/2.png",
        *posed.NAMES[3:],
    ]
    World(translation=np.array([4123456.0, 654321, 4765432])).move_model(model := posed.truth(names))
    notes = export_model(posed.photos(names), model, tmp_path, world=world)
    assert sorted(path.name for path in tmp_path.glob("images/*")) == list(posed.NAMES)
    numbers = []
    json.loads(
        (tmp_path / "transforms.json").read_text(), parse_float=lambda text: numbers.append(float(text))
    )
    assert np.abs(numbers).max() < 1000 and "--keep-metadata" in " ".join(notes)
