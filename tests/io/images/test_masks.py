import numpy as np
import pytest
import tifffile
from PIL import Image

from mvref import InputError
from mvref.io.images.formats import ImageFile
from mvref.io.images.image_set import ImageSet
from mvref.io.images.masks import Masks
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
    masks = Masks(images, write_images(tmp_path / "m", stored), {"c.jpg": tmp_path / "m" / "other.png"})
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
    ],
)
def test_any_kind_of_mask_reads_the_same(name, pixels, tmp_path):
    Image.fromarray(pixels).save(tmp_path / name)
    np.testing.assert_array_equal(Masks(photos(tmp_path, "a.jpg"), tmp_path).read("a.jpg"), LEFT)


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
    both = Masks(images, write_images(tmp_path / "masks", {"a.png": LEFT}))
    np.testing.assert_array_equal(both.read("a"), TOP & LEFT)


def test_a_photo_with_neither_is_not_decoded_nor_its_own_mask(tmp_path, monkeypatch):
    monkeypatch.setattr(ImageFile, "decode", lambda *_, **__: pytest.fail("it was decoded"))
    assert Masks(photos(tmp_path, "a.png"), tmp_path / "images").read("a.png") is None


def test_masks_that_cannot_be_used_are_refused(tmp_path):
    masks = Masks(photos(tmp_path, "a.jpg"), tmp_path / "masks")
    with pytest.raises(InputError, match="masks: no such folder"):
        masks.check()
    write_images(masks.folder, {"other.png": LEFT})
    with pytest.raises(InputError, match="no photo has a mask"):
        masks.check()
    write_images(masks.folder, {"a.png": LEFT.T})
    with pytest.raises(InputError, match=r"a.png is 48 x 64 but a.jpg is 64 x 48"):
        masks.check()
    (masks.folder / "a.png").write_bytes(b"")
    with pytest.raises(InputError, match=r"a.png: the file is empty"):
        masks.check()
