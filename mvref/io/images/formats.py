"""Image files by format. Sizes and pixels are always those of the stored frame, whatever EXIF says.

Pillow's readers are made directly. `Image.open` would also try formats that run other programs, and
would apply its own limit on pixels in place of ours.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import BinaryIO

import cv2
import numpy as np
from PIL import Image

from mvref.io.images.deep_tiff import LOSSLESS, decode_deep_tiff
from mvref.io.images.pixels import undo_upright

_ORIENTATION = 274  # the EXIF and TIFF tag
_MOST_PIXELS_PER_BYTE = 1000  # no photo compresses this well
_LARGE = 2_000_000  # pixels
_BLOCK = 1 << 20  # bytes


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

    def tags(self) -> Image.Exif:
        return self.image.getexif()

    def has_alpha(self) -> bool:
        return self.image.has_transparency_data

    def holds_its_pixels(self) -> bool:
        """Whether there is data for the size that the header declares. Far quicker than decoding."""
        return math.prod(self.size) <= self.length * _MOST_PIXELS_PER_BYTE

    def is_whole(self) -> bool:
        """Whether the file reaches its end. The object is of no further use afterwards."""
        self.decode(color=False)
        return True

    def reduce_if_quicker(self, color: bool, least_edge: int) -> None:
        """Let `decode` give a smaller picture, whose longer edge has at least so many pixels."""

    def decode(self, color: bool) -> np.ndarray:
        """Pixels as `to_uint8` takes them. `color` only allows a short cut to grey."""
        image = self.image
        if image.mode.startswith(("I", "F")):
            return np.array(image)
        if image.has_transparency_data and image.mode not in ("LA", "RGBA"):
            image = image.convert("RGBA")
        elif image.mode not in ("L", "LA", "RGB", "RGBA"):
            image = image.convert("L" if image.mode == "1" else "RGB")
        return np.array(image)

    def _decode_with_opencv(self) -> np.ndarray | None:
        """It keeps every bit of colour, where Pillow keeps the highest 8. None if it fails."""
        self.stream.seek(0)
        with quiet_opencv():
            pixels = cv2.imdecode(np.frombuffer(self.stream.read(), np.uint8), cv2.IMREAD_UNCHANGED)
        if pixels is not None and pixels.ndim == 3 and pixels.shape[2] >= 3:
            pixels[..., [0, 2]] = pixels[..., [2, 0]]
        return pixels


class _Jpeg(ImageFile):
    plugin = "Jpeg"

    def holds_its_pixels(self) -> bool:
        if self.length * 8 >= math.prod(self.size):
            return True
        if not super().holds_its_pixels():
            return False
        # Where the data runs out, libjpeg goes on in mid-grey. It decodes an eighth of the size quickly.
        preview = _Jpeg(self.stream).image
        preview.draft("L", (1, 1))
        return bool((np.asarray(preview)[-1] != 128).any())

    def is_whole(self) -> bool:
        # The header ends where the scan starts, past any thumbnail. Phones append videos after the end.
        start = self.stream.tell()
        self.stream.seek(max(start, self.length - 2))
        if self.stream.read() == b"\xff\xd9":
            return True
        self.stream.seek(start)
        return b"\xff\xd9" in self.stream.read()

    def reduce_if_quicker(self, color: bool, least_edge: int) -> None:
        # libjpeg pads a size that does not divide, which would shift the picture.
        width, height = self.size
        factors = [n for n in (2, 4, 8) if max(self.size) >= n * least_edge and width % n == height % n == 0]
        if factors:
            self.image.draft(None if color else "L", (width // factors[-1], height // factors[-1]))

    def decode(self, color: bool) -> np.ndarray:
        if self.image.mode == "RGB" and math.prod(self.size) > _LARGE and self.image.size == self.size:
            # The same pixels in less time, and without the interpreter's lock. OpenCV overlooks a cut.
            self.stream.seek(0)
            if (content := self.stream.read()).endswith(b"\xff\xd9"):
                flags = (cv2.IMREAD_COLOR if color else cv2.IMREAD_GRAYSCALE) | cv2.IMREAD_IGNORE_ORIENTATION
                if (pixels := cv2.imdecode(np.frombuffer(content, np.uint8), flags)) is not None:
                    return cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB, pixels) if color else pixels
        if not color:
            self.image.draft("L", None)
        return super().decode(color)


class _Png(ImageFile):
    plugin = "Png"

    def _chunks(self, wanted: bytes) -> Iterator[bytes]:
        position = 8
        while position + 8 <= self.length:
            self.stream.seek(position)
            length, kind = struct.unpack(">I4s", self.stream.read(8))
            if kind == wanted:
                yield self.stream.read(min(length, self.length))
            position += length + 12

    def tags(self) -> Image.Exif:
        # Pillow would decode the pixels to reach tags that follow them.
        self.image.info.setdefault("exif", next(self._chunks(b"eXIf"), None))
        return Image.Image.getexif(self.image)

    def holds_its_pixels(self) -> bool:
        depth, colour_type = next(self._chunks(b"IHDR"))[8:10]
        channels = {2: 3, 4: 2, 6: 4}.get(colour_type, 1)
        missing, inflater = math.prod(self.size) * channels * depth // 8, zlib.decompressobj()
        for chunk in self._chunks(b"IDAT"):
            for start in range(0, len(chunk), _BLOCK // 64):  # each inflates to 16 MB at most
                missing -= len(inflater.decompress(chunk[start : start + _BLOCK // 64]))
                if missing <= 0:
                    return True
        return False

    def is_whole(self) -> bool:
        self.image.verify()
        return True

    def decode(self, color: bool) -> np.ndarray:
        depth, colour_type = next(self._chunks(b"IHDR"))[8:10]
        pixels = self._decode_with_opencv() if depth > 8 and colour_type else None
        return super().decode(color) if pixels is None else pixels


class _WebP(ImageFile):
    plugin = "WebP"

    def is_whole(self) -> bool:
        self.stream.seek(4)
        return int.from_bytes(self.stream.read(4), "little") + 8 <= self.length


class _Bmp(ImageFile):
    plugin = "Bmp"


class _Jpeg2000(ImageFile):
    plugin = "Jpeg2K"

    def tags(self) -> Image.Exif:
        tags = Image.Exif()
        for kind, start, end in boxes(self.stream, 0, self.length):
            self.stream.seek(start)
            if kind == b"uuid" and self.stream.read(16) == b"JpgTiffExif->JP2":
                tags.load(self.stream.read(min(end - start - 16, _BLOCK)))
        return tags

    def decode(self, color: bool) -> np.ndarray:
        streams = (start for kind, start, _ in boxes(self.stream, 0, self.length) if kind == b"jp2c")
        self.stream.seek(next(streams, 0) + 42)  # the first component's depth, in the SIZ segment
        depth = (self.stream.read(1)[0] & 0x7F) + 1
        pixels = self._decode_with_opencv() if depth > 8 and len(self.image.getbands()) >= 3 else None
        return super().decode(color) if pixels is None else pixels


class _Heif(ImageFile):
    """The container's rotation is part of decoding. So the stored frame is upright, and the tag reads 1."""

    def _read_header(self) -> tuple[int, int]:
        from pi_heif import HeifImageFile

        self.stream.seek(0)
        self.image = HeifImageFile(self.stream)
        return self.image.size

    def is_whole(self) -> bool:
        ends = [end for kind, _, end in boxes(self.stream, 0, self.length) if kind == b"mdat"]
        return max(ends) <= self.length if ends else super().is_whole()


def boxes(stream: BinaryIO, position: int, end: int) -> Iterator[tuple[bytes, int, int]]:
    """The type of each box of a JPEG 2000, HEIF or MP4 file, and where its content starts and ends."""
    while position + 16 <= end:
        stream.seek(position)
        length, kind, long_length = struct.unpack(">I4sQ", stream.read(16))
        header, length = (16, long_length) if length == 1 else (8, length or end - position)
        yield kind, position + header, position + length
        position += max(length, header)


@contextmanager
def quiet_opencv() -> Iterator[None]:
    """Its complaints name no file, and what they mean is reported otherwise."""
    level = cv2.utils.logging.setLogLevel(0)
    try:
        yield
    finally:
        cv2.utils.logging.setLogLevel(level)


class _Ppm(ImageFile):
    plugin = "Ppm"

    def decode(self, color: bool) -> np.ndarray:
        if self.image.tile[0][0] == "raw":
            return super().decode(color)
        # Pillow decodes text and deep colour in Python, which takes minutes for a photo.
        if (pixels := self._decode_with_opencv()) is None:
            raise OSError("the pixels end early")
        return pixels


class _Tiff(ImageFile):
    """tifffile reads every layout and depth, and Pillow every compression and colour space."""

    plugin = "Tiff"

    def _read_header(self) -> tuple[int, int]:
        import tifffile

        self.stream.seek(0)
        self.page = tifffile.TiffFile(self.stream).pages.first
        if self.page.samplesperpixel > 16 or self.page.imagedepth != 1:
            raise OSError("it is a volume, not a picture")
        return int(self.page.imagewidth), int(self.page.imagelength)

    def tags(self) -> Image.Exif:
        tags = Image.Exif()
        self.stream.seek(0)
        tags.bigtiff = self.page.parent.is_bigtiff
        tags.endian = self.page.parent.byteorder
        tags.load_from_fp(self.stream, self.page.offset)
        return tags

    def has_alpha(self) -> bool:
        return self.page.extrasamples[:1] in ((1,), (2,))  # premultiplied or not

    def holds_its_pixels(self) -> bool:
        page = self.page
        if len(page.dataoffsets) < math.prod(page.chunked):
            return False
        if page.compression == 1:
            return sum(page.databytecounts) * 8 >= page.size * page.bitspersample
        return super().holds_its_pixels()

    def is_whole(self) -> bool:
        ends = map(sum, zip(self.page.dataoffsets, self.page.databytecounts, strict=True))
        return max(ends) <= self.length

    def decode(self, color: bool) -> np.ndarray:
        page = self.page
        if Image.MAX_IMAGE_PIXELS is not None:  # Pillow checks a TIFF's size again as it decodes
            Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, math.prod(self.size), page.nbytes)
        if page.photometric in (1, 2) and page.bitspersample in (8, 16, 32, 64):  # grey or RGB
            if page.compression in (1, 8, 32946) and page.predictor in (1, 2):  # stored or deflated
                pixels = page.asarray(maxworkers=1)
                return np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels
            if page.bitspersample > 8 and page.compression in LOSSLESS and page.predictor in (1, 2, 3):
                return decode_deep_tiff(self.stream, page)
        super()._read_header()
        applied = super().tags().get(_ORIENTATION, 1)  # of all formats, Pillow turns only TIFF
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
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")


def format_of(start: bytes) -> type[ImageFile] | None:
    """The reader for a file that starts with these 32 bytes. Extensions are often wrong."""
    if start[4:8] == b"ftyp":
        return _Heif if start[8:12] in _HEIF_BRANDS and b"avif" not in start else None
    return next((reader for signatures, reader in _SIGNATURES.items() if start.startswith(signatures)), None)
