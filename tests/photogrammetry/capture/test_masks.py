import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from mvref import InputError
from mvref.io.images.formats import ImageFile
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.capture.files import find_capture, photo_hash
from mvref.photogrammetry.capture.masks import Masks, find_masks
from tests.io.samples import write_images

PHOTO = np.random.default_rng(0).integers(1, 256, (48, 64, 3), np.uint8)
LEFT = np.tile(np.arange(64) < 24, (48, 1))
TOP = np.tile(np.arange(48)[:, None] < 16, (1, 64))
WHITE = np.uint8(255)


def photos(folder, *names):
    return ImageSet.in_folder(write_images(folder / "images", dict.fromkeys(names, PHOTO)), names)


def test_masks_are_found_by_either_name_and_listed_files_come_first(tmp_path, caplog):
    images = photos(tmp_path, "cam/a.jpg", "b.jpg", "c.jpg", "d.jpg")
    stored = {"cam/a.jpg.png": LEFT, "cam/a.png": TOP, "b.png": TOP, "c.png": TOP, "other.png": ~TOP}
    folder = write_images(tmp_path / "masks", stored)
    masks = find_masks(images, tmp_path / "images", listed={"c.jpg": folder / "other.png"})
    assert masks.check() == ["d.jpg"]
    assert "d.jpg" in caplog.text
    np.testing.assert_equal([masks.read(name) for name in images.sources], [LEFT, TOP, ~TOP, None])


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("a.png", LEFT.astype(np.uint8)),
        ("a.png", LEFT.astype(np.uint16)),
        ("a.png", np.dstack([LEFT * 0, LEFT * 0, LEFT]).astype(np.uint8)),
        ("a.png", np.dstack([LEFT * 0, LEFT * 255]).astype(np.uint8)),
        ("a.png", LEFT[::4, ::4] * WHITE),
        ("a.png", LEFT.repeat(2, 0).repeat(2, 1) * WHITE),
        ("a.jpg", LEFT * WHITE),
        ("a.png", np.where(LEFT, 255, 2).astype(np.uint8)),
        ("a.png", np.where(LEFT, 235, 16).astype(np.uint8)),
        ("a.png", np.where(LEFT, 65535, 600).astype(np.uint16)),
        ("a.png", (LEFT * (1 + PHOTO[..., 0] % 20)).astype(np.uint8)),
        ("A.TIF", np.where(LEFT, 1, 0.01).astype(np.float32)),
    ],
)
def test_any_kind_of_mask_reads_the_same(name, pixels, tmp_path):
    Image.fromarray(pixels).save(tmp_path / name)
    np.testing.assert_array_equal(find_masks(photos(tmp_path, "a.jpg"), None, tmp_path).read("a.jpg"), LEFT)


@pytest.mark.parametrize("kind", ["png", "webp", "tif", "jp2", "palette.png", "deep.tif", "array"])
def test_transparency_masks_too(kind, tmp_path):
    source, rgba = tmp_path / f"photo.{kind}", np.dstack([PHOTO, TOP * WHITE])
    if kind == "array":
        source = rgba
    elif kind == "palette.png":
        Image.fromarray(PHOTO[..., 0] * TOP).convert("P").save(source, transparency=0)
    elif kind == "deep.tif":
        tifffile.imwrite(source, rgba * np.uint16(257))
    else:
        Image.fromarray(rgba).save(source)
    images = ImageSet({"a": source})
    np.testing.assert_array_equal(Masks(images).read("a"), TOP)
    both = find_masks(images, None, write_images(tmp_path / "masks", {"a.png": LEFT}))
    np.testing.assert_array_equal(both.read("a"), TOP & LEFT)


def test_a_photo_with_neither_is_not_decoded_nor_its_own_mask(tmp_path, monkeypatch):
    monkeypatch.setattr(ImageFile, "decode", lambda *_, **__: pytest.fail("it was decoded"))
    assert find_masks(photos(tmp_path, "a.png"), None, tmp_path / "images").read("a.png") is None


def test_masks_that_cannot_be_used_are_refused(tmp_path):
    images, folder = photos(tmp_path, "a.jpg"), tmp_path / "masks"

    def check(given=folder):
        return find_masks(images, tmp_path / "images", given).check()

    with pytest.raises(InputError, match="masks: no such folder"):
        check()
    folder.mkdir()
    assert check(None) == []
    write_images(folder, {"other.png": LEFT})
    for given in (folder, None):
        with pytest.raises(InputError, match=r"no photo has a mask.*--masks none"):
            check(given)
    assert check(Path("none")) == find_masks(images, tmp_path / "images", unused=["other.jpg"]).check() == []
    write_images(folder, {"a.png": LEFT.T})
    with pytest.raises(InputError, match=r"a.png is 48 x 64 but a.jpg is 64 x 48"):
        check()
    (folder / "a.png").write_bytes(b"")
    with pytest.raises(InputError, match=r"a.png: the file is empty.*--masks none"):
        check(None)
    assert check(Path("none")) == []


@pytest.mark.parametrize(
    "place",
    [
        *("masks/a.jpg.png", "masks/a.png", "mask/a.jpg", "masks/images/a.png", "masks/a_mask.png"),
        *("images/masks/a.png", "images/a.jpg.png", "images/a_mask.png", "images/a.jpg.mask.png"),
        *("images/a.mask.PNG", "images/dynamic_mask_a.png", "listed/first.png"),
    ],
)
@pytest.mark.parametrize("source", [".", "images"])
def test_masks_near_the_photos_are_used_and_named_and_not_taken_for_photos(place, source, tmp_path, caplog):
    caplog.set_level("INFO")
    photos(tmp_path, "a.jpg", "b.jpg")
    write_images(tmp_path, {place: (~LEFT if "dynamic" in place else LEFT) * WHITE})
    if "listed" in place:
        frames = [{"file_path": "./images/a.jpg", "mask_path": place}, {"file_path": "images/b.jpg"}]
        (tmp_path / "transforms.json").write_text(json.dumps({"frames": frames}))
    capture = find_capture(tmp_path / source, None, skip_unreadable=False)
    masks, (a, b) = capture.masks(capture.photos), capture.photos.sources
    assert masks.check() == [b] and str(tmp_path / place) in caplog.text
    np.testing.assert_array_equal(masks.read(a), LEFT)
    without = find_capture(tmp_path / source, Path("none"), skip_unreadable=False)
    assert list(without.photos.sources) == [a, b] and without.masks(without.photos).read(a) is None


@pytest.mark.parametrize("upright", [False, True])
def test_the_mask_of_a_sideways_photo_may_be_drawn_either_way_up(upright, tmp_path):
    tags = Image.Exif()
    tags[274] = 6
    Image.fromarray(PHOTO).save(tmp_path / "a.jpg", exif=tags)
    images, stored = ImageSet({"a.jpg": tmp_path / "a.jpg"}, ["a.jpg"] * upright), LEFT & TOP
    for drawn in (stored, np.rot90(stored, -1)):
        masks = find_masks(images, write_images(tmp_path, {"a_mask.png": drawn}))
        assert masks.check() == []
        np.testing.assert_array_equal(masks.read("a.jpg"), np.rot90(stored, -upright))


def test_masks_in_memory_are_added_at_any_resolution(tmp_path):
    masks = find_masks(photos(tmp_path, "a.jpg", "b.jpg"), None, write_images(tmp_path, {"a.png": LEFT}))
    both = masks.also_hiding({"a.jpg": TOP[::4, ::8], "b.jpg": TOP})
    np.testing.assert_equal([both.read("a.jpg"), both.read("b.jpg")], [LEFT & ~TOP, ~TOP])
    assert both.has("b.jpg") and not masks.has("b.jpg")
    assert photo_hash(both, "b.jpg") != photo_hash(masks, "b.jpg")
