"""Image files by format. Sizes and pixels are always those of the stored frame, whatever EXIF says.

Pillow's readers are made directly. `Image.open` would also try formats that run other programs, and
would apply its own limit on pixels in place of ours.
"""

import os
from importlib import import_module
from typing import Any, BinaryIO

import cv2
import numpy as np
from PIL import Image

from mvref.io.images.pixels import undo_upright

_ORIENTATION = 274  # the EXIF and TIFF tag


class ImageFile:
    """An open file whose header has been read. Any method may raise anything on a damaged file."""

    plugin = ""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        self.length = os.fstat(stream.fileno()).st_size
        self.size = self._read_header()

    def _read_header(self) -> tuple[int, int]:
        module = import_module(f"PIL.{self.plugin}ImagePlugin")
        self.stream.seek(0)
        self.image = getattr(module, f"{self.plugin}ImageFile")(self.stream)
        return self.image.size

    def orientation(self) -> int:
        return self.image.getexif().get(_ORIENTATION, 1)

    def is_whole(self) -> bool:
        """Whether the file reaches its end. The object is of no further use afterwards."""
        self.decode(color=False)
        return True

    def decode(self, color: bool) -> np.ndarray:
        """Pixels as `to_uint8` takes them. `color` only allows a short cut to grey."""
        image = self.image
        if image.mode not in ("L", "LA", "RGB", "RGBA", "F") and not image.mode.startswith("I"):
            image = image.convert("RGBA" if image.mode in ("P", "PA") else "RGB")
        return np.array(image)


class _Jpeg(ImageFile):
    plugin = "Jpeg"

    def is_whole(self) -> bool:
        # The header ends where the scan starts, past any thumbnail. Phones append videos after the end.
        start = self.stream.tell()
        self.stream.seek(max(start, self.length - 2))
        if self.stream.read() == b"\xff\xd9":
            return True
        self.stream.seek(start)
        return b"\xff\xd9" in self.stream.read()

    def decode(self, color: bool) -> np.ndarray:
        if not color:
            self.image.draft("L", None)
        return super().decode(color)


class _Png(ImageFile):
    plugin = "Png"

    def is_whole(self) -> bool:
        self.image.verify()
        return True


class _WebP(ImageFile):
    plugin = "WebP"

    def is_whole(self) -> bool:
        self.stream.seek(4)
        return int.from_bytes(self.stream.read(4), "little") + 8 <= self.length


class _Bmp(ImageFile):
    plugin = "Bmp"


class _Jpeg2000(ImageFile):
    plugin = "Jpeg2K"


class _Ppm(ImageFile):
    plugin = "Ppm"

    def decode(self, color: bool) -> np.ndarray:
        if self.image.tile[0][0] == "raw":
            return super().decode(color)
        # Pillow decodes text and deep colour in Python, which takes minutes for a photo.
        self.stream.seek(0)
        pixels = cv2.imdecode(np.frombuffer(self.stream.read(), np.uint8), cv2.IMREAD_UNCHANGED)
        if pixels is None:
            raise OSError("the pixels end early")
        return pixels[..., ::-1] if pixels.ndim == 3 else pixels


class _Tiff(ImageFile):
    """tifffile reads every layout and depth, and Pillow every compression and colour space."""

    plugin = "Tiff"

    def _read_header(self) -> tuple[int, int]:
        import tifffile

        self.stream.seek(0)
        self.page: Any = tifffile.TiffFile(self.stream).pages.first
        if self.page.samplesperpixel > 16 or self.page.imagedepth != 1:
            raise OSError("it is a volume, not a picture")
        return int(self.page.imagewidth), int(self.page.imagelength)

    def orientation(self) -> int:
        return int(self.page.tags.valueof(_ORIENTATION, 1))

    def is_whole(self) -> bool:
        ends = map(sum, zip(self.page.dataoffsets, self.page.databytecounts, strict=True))
        return max(ends) <= self.length

    def decode(self, color: bool) -> np.ndarray:
        page = self.page
        plain = page.compression in (1, 8, 32946) and page.predictor in (1, 2)  # stored or deflated
        if plain and page.photometric in (1, 2) and page.bitspersample in (8, 16, 32, 64):  # grey or RGB
            pixels = page.asarray(maxworkers=1)
            return np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels
        if Image.MAX_IMAGE_PIXELS is not None:  # Pillow checks a TIFF's size again as it decodes
            Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, self.size[0] * self.size[1])
        super()._read_header()
        applied = super().orientation()  # of all formats, Pillow turns only TIFF
        return undo_upright(super().decode(color), applied)


_SIGNATURES: dict[tuple[bytes, ...], type[ImageFile]] = {
    (b"\xff\xd8\xff",): _Jpeg,
    (b"\x89PNG",): _Png,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): _Tiff,
    (b"RIFF",): _WebP,
    (b"BM",): _Bmp,
    (b"P1", b"P2", b"P3", b"P4", b"P5", b"P6"): _Ppm,
    (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"): _Jpeg2000,
}


def format_of(start: bytes) -> type[ImageFile] | None:
    """The reader for a file that starts with these 8 bytes. Extensions are often wrong."""
    return next((reader for signatures, reader in _SIGNATURES.items() if start.startswith(signatures)), None)
