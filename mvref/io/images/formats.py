"""Image files by format. Sizes and pixels are always those of the stored frame, whatever EXIF says.

Pillow's readers are made directly. `Image.open` would also try formats that run other programs, and
would apply its own limit on pixels in place of ours.
"""

import math
import os
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from importlib import import_module
from itertools import accumulate
from typing import Any, BinaryIO

import cv2
import numpy as np
from PIL import Image

from mvref.io.images.pixels import undo_upright

_SIGNATURES = {  # by the name of Pillow's plugin
    "Jpeg": rb"\xff\xd8\xff",
    "Png": rb"\x89PNG",
    "Tiff": rb"II[*+]\0|MM\0[*+]",
    "WebP": rb"RIFF",
    "Bmp": rb"BM",
    "Ppm": rb"P[1-6]",
    "Jpeg2K": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "Heif": rb"....ftyp(hei[cxms]|hev[cx]|mif1|msf1)(?!.*avif)",
}
_JPEG_END = b"\xff\xd9"
_ORIENTATION = 274  # the EXIF and TIFF tag
_MOST_PIXELS_PER_BYTE = 1000  # no photo compresses this well
_LARGE = 2_000_000  # pixels
_BLOCK = 1 << 14  # bytes, which inflate to 16 MB at most


def format_of(start: bytes) -> str | None:
    """The plugin for a file that starts with these 32 bytes. Extensions are often wrong."""
    return next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), None)


class ImageFile:
    """An open file whose header has been read. Any method may raise anything on a damaged file.

    A HEIF container's rotation is part of decoding. So its stored frame is upright, and its tag reads 1.
    """

    def __init__(self, stream: BinaryIO, plugin: str) -> None:
        self.stream, self.plugin, self.length = stream, plugin, os.fstat(stream.fileno()).st_size
        self._page: Any = None
        if plugin == "Tiff":  # tifffile reads every layout and depth, and Pillow every colour space
            stream.seek(0)
            self._page = import_module("tifffile").TiffFile(stream).pages.first
            if self._page.samplesperpixel > 16 or self._page.imagedepth != 1:
                raise OSError("it is a volume, not a picture")
        self.size = self.image.size if self._page is None else (self._page.imagewidth, self._page.imagelength)
        self._header_end = stream.tell()

    @cached_property
    def image(self) -> Any:
        self.stream.seek(0)
        module = import_module("pi_heif" if self.plugin == "Heif" else f"PIL.{self.plugin}ImagePlugin")
        return getattr(module, f"{self.plugin}ImageFile")(self.stream)

    def tags(self) -> Image.Exif:
        tags = Image.Exif()
        if self.plugin == "Tiff":
            tags.bigtiff, tags.endian = self._page.parent.is_bigtiff, self._page.parent.byteorder
            tags.load_from_fp(self.stream, self._page.offset)
        elif self.plugin == "Jpeg2K":
            tags.load(self._bytes().partition(b"uuidJpgTiffExif->JP2")[2])
        elif self.plugin == "Png":  # Pillow would decode the pixels to reach tags that follow them
            self.image.info.setdefault("exif", next(self._png_chunks(b"eXIf"), None))
            return Image.Image.getexif(self.image)
        else:
            return self.image.getexif()
        return tags

    def has_alpha(self) -> bool:
        if self.plugin == "Tiff":
            return self._page.extrasamples[:1] in ((1,), (2,))  # premultiplied or not
        return self.image.has_transparency_data

    def holds_its_pixels(self) -> bool:
        """Whether there is data for the size that the header declares. Far quicker than decoding."""
        count, page = math.prod(self.size), self._page
        if self.plugin == "Png":
            depth, colour_type = self._bytes(24, 2)
            chunks, inflater = self._png_chunks(b"IDAT"), zlib.decompressobj()
            blocks = (chunk[i : i + _BLOCK] for chunk in chunks for i in range(0, len(chunk), _BLOCK))
            needed = count * {2: 3, 4: 2, 6: 4}.get(colour_type, 1) * depth // 8
            return any(size >= needed for size in accumulate(map(len, map(inflater.decompress, blocks))))
        if self.plugin == "Tiff" and len(page.dataoffsets) < math.prod(page.chunked):
            return False
        if self.plugin == "Tiff" and page.compression == 1:
            return sum(page.databytecounts) * 8 >= page.size * page.bitspersample
        if self.plugin == "Jpeg" and self.length * 8 < count <= self.length * _MOST_PIXELS_PER_BYTE:
            # Where the data runs out, libjpeg goes on in mid-grey. It decodes an eighth of the size quickly.
            (preview := ImageFile(self.stream, "Jpeg").image).draft("L", (1, 1))
            return bool((np.asarray(preview)[-1] != 128).any())
        return count <= self.length * _MOST_PIXELS_PER_BYTE

    def is_whole(self) -> bool:
        """Whether the file reaches its end. The object is of no further use afterwards."""
        if self.plugin == "Jpeg":  # the header ends past any thumbnail; phones append videos after the end
            starts = max(self._header_end, self.length - 2), self._header_end
            return any(_JPEG_END in self._bytes(start) for start in starts)
        if self.plugin == "WebP":
            return int.from_bytes(self._bytes(4, 4), "little") + 8 <= self.length
        if self.plugin == "Tiff":
            return np.add(self._page.dataoffsets, self._page.databytecounts).max() <= self.length
        parts = boxes(self.stream, 0, self.length) if self.plugin == "Heif" else ()
        if ends := [end for kind, _, end in parts if kind == b"mdat"]:
            return max(ends) <= self.length
        self.image.verify() if self.plugin == "Png" else self.decode(color=False)
        return True

    def decode(self, color: bool, least_edge: int | None = None) -> np.ndarray:
        """Pixels as `to_uint8` takes them. `color` and `least_edge` only allow a JPEG's short cuts."""
        if self.plugin == "Tiff":
            return self._decode_tiff()
        flags = cv2.IMREAD_UNCHANGED if self._needs_opencv() else None
        if self.plugin == "Jpeg":
            # libjpeg pads a size that does not divide, which would shift the picture.
            fitting = (n for n in (8, 4, 2) if least_edge and max(self.size) >= n * least_edge)
            factor = next((n for n in fitting if math.gcd(*self.size) % n == 0), 1)
            is_large = self.image.mode == "RGB" and factor == 1 and math.prod(self.size) > _LARGE
            # OpenCV gives the same pixels sooner, and without the interpreter's lock, but overlooks a cut.
            if is_large and self._bytes(self.length - 2) == _JPEG_END:
                flags = (cv2.IMREAD_COLOR if color else cv2.IMREAD_GRAYSCALE) | cv2.IMREAD_IGNORE_ORIENTATION
            self.image.draft(None if color else "L", (self.size[0] // factor, self.size[1] // factor))
        if flags is not None:
            with quiet_opencv():
                pixels = cv2.imdecode(np.frombuffer(self._bytes(), np.uint8), flags)
            if pixels is not None:
                swap = {(3,): cv2.COLOR_BGR2RGB, (4,): cv2.COLOR_BGRA2RGBA}.get(pixels.shape[2:])
                return pixels if swap is None else cv2.cvtColor(pixels, swap, pixels)
            if self.plugin == "Ppm":
                raise OSError("the pixels end early")
        return self._decode_with_pillow()

    def _needs_opencv(self) -> bool:
        """Pillow keeps 8 bits of colour, and takes minutes over a PPM in text or in deep colour."""
        if self.plugin == "Jpeg2K" and len(self.image.getbands()) >= 3:  # the depth is in the SIZ segment
            return self._bytes().partition(b"\xff\x4f\xff\x51")[2][38] & 0x7F >= 8
        if self.plugin == "Png":
            depth, colour_type = self._bytes(24, 2)
            return depth > 8 and colour_type != 0
        return self.plugin == "Ppm" and self.image.tile[0][0] != "raw"

    def _decode_with_pillow(self) -> np.ndarray:
        image = self.image
        if image.mode in ("LA", "RGBA") or image.mode.startswith(("I", "F")):
            return np.array(image)
        mode = "RGBA" if image.has_transparency_data else "L" if image.mode in ("1", "L") else "RGB"
        return np.array(image if mode == image.mode else image.convert(mode))

    def _decode_tiff(self) -> np.ndarray:
        if (page := self._page).photometric in (1, 2) and page.bitspersample >= 8:  # grey or RGB
            pixels = page.asarray(maxworkers=1)
            return np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels
        if Image.MAX_IMAGE_PIXELS is not None:  # Pillow checks a TIFF's size again as it decodes
            Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, math.prod(self.size))
        applied = self.image.getexif().get(_ORIENTATION, 1)  # of all formats, Pillow rotates only TIFF
        return undo_upright(self._decode_with_pillow(), applied)

    def _bytes(self, start: int = 0, count: int = -1) -> bytes:
        self.stream.seek(start)
        return self.stream.read(min(count, self.length))

    def _png_chunks(self, wanted: bytes) -> Iterator[bytes]:
        position = 8
        while position + 8 <= self.length:
            length, kind = struct.unpack(">I4s", self._bytes(position, 8))
            if kind == wanted:
                yield self._bytes(position + 8, length)
            position += length + 12


def boxes(stream: BinaryIO, position: int, end: int) -> Iterator[tuple[bytes, int, int]]:
    """The type of each box of a HEIF or MP4 file, and where its content starts and ends."""
    while position + 16 <= end:
        stream.seek(position)
        length, kind, long_length = struct.unpack(">I4sQ", stream.read(16))
        header, length = (16, long_length) if length == 1 else (8, length or end - position)
        yield kind, position + header, position + length
        position += max(length, header)


@contextmanager
def quiet_opencv() -> Iterator[None]:
    """Silence OpenCV. Its complaints name no file, and what they mean is reported otherwise."""
    level = cv2.utils.logging.setLogLevel(0)
    try:
        yield
    finally:
        cv2.utils.logging.setLogLevel(level)
