"""The metadata that goes with a photo into a dataset. What is not listed here stays behind."""

import math
import re
import struct
import zlib

from PIL import Image
from PIL.ExifTags import IFD, Base

from mvref.resolution import Size

_CAMERA_TAGS = (Base.Make, Base.Model)
_EXPOSURE_AND_LENS_TAGS = (
    *(Base.ExposureTime, Base.FNumber, Base.ISOSpeedRatings, Base.ShutterSpeedValue, Base.ApertureValue),
    *(Base.ExposureBiasValue, Base.ExposureProgram, Base.ExposureMode, Base.BrightnessValue, Base.Flash),
    *(Base.MeteringMode, Base.WhiteBalance, Base.ColorSpace, Base.ExifImageWidth, Base.ExifImageHeight),
    *(Base.FocalLength, Base.FocalLengthIn35mmFilm, Base.DigitalZoomRatio, Base.MaxApertureValue),
    *(Base.FocalPlaneXResolution, Base.FocalPlaneYResolution, Base.FocalPlaneResolutionUnit),
    *(Base.LensMake, Base.LensModel, Base.LensSpecification),
)
_DESCRIPTIVE_TAGS = (Base.DateTime, Base.Artist, Base.Copyright, Base.ImageDescription, Base.Software)
_STALE_TAGS = (Base.MakerNote, IFD.Interop, Base.SubjectLocation, 0x9214)  # offsets, and places in the photo

_JPEG_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")  # not a stuffed byte or a restart within a scan
_END, _SCAN, _FIRST_APP = 0xD9, 0xDA, 0xE0
_JPEG_COLOUR = (b"\xe2ICC_PROFILE\0", b"\xeeAdobe")
_PNG_PICTURE = (b"PLTE", b"IDAT", b"tRNS", b"gAMA", b"cHRM", b"sRGB", b"iCCP", b"cICP", b"sBIT", b"pHYs")
_PNG_HEADER = 33  # bytes of the signature and IHDR


def dataset_exif(tags: Image.Exif, old: Size, new: Size, personal: bool) -> bytes:
    """Encoded tags for a photo that is cropped from `old` to `new` pixels, and upright.

    They give the exposure and the lens, and with `personal` also the position, dates, owner and the like.
    """
    kept, exif = Image.Exif(), tags.get_ifd(IFD.Exif)
    kept.update({tag: tags[tag] for tag in _CAMERA_TAGS + _DESCRIPTIVE_TAGS * personal if tag in tags})
    details = {tag: value for tag, value in {**tags, **exif}.items() if tag in _EXPOSURE_AND_LENS_TAGS}
    if personal:
        details |= {tag: value for tag, value in exif.items() if tag not in _STALE_TAGS}
        if position := tags.get_ifd(IFD.GPSInfo):
            kept[IFD.GPSInfo] = position
    if focal := details.get(Base.FocalLengthIn35mmFilm):
        details[Base.FocalLengthIn35mmFilm] = round(focal * math.hypot(*old) / math.hypot(*new))
    edges = (Base.ExifImageWidth, Base.ExifImageHeight)
    if all(tag in details for tag in edges):  # they count the sensor's pixels, also in a reduced photo
        scale = max(details[tag] for tag in edges) / max(old)
        details |= {tag: round(scale * edge) for tag, edge in zip(edges, new, strict=True)}
    if details:
        kept[IFD.Exif] = details
    encoded = kept.tobytes() if len(kept) else b""
    return encoded if len(encoded) < 65_000 else b""  # as much as a JPEG holds


def stripped(content: bytes, exif: bytes) -> bytes:
    """A JPEG or PNG file with the same compressed pixels and colour space, and no metadata but `exif`."""
    return (_stripped_png if content.startswith(b"\x89PNG") else _stripped_jpeg)(content, exif)


def _stripped_jpeg(content: bytes, exif: bytes) -> bytes:
    jfif, kept, position, code = b"", [], 2, 0
    while marker := _JPEG_MARKER.search(content, position):
        if code == _SCAN:
            kept.append(content[position : marker.start()])
        if (code := marker[0][1]) == _END:  # phones append previews, gain maps and videos
            break
        position = marker.end() + int.from_bytes(content[marker.end() : marker.end() + 2])
        segment = content[marker.start() : position]
        kind = segment[1:2] + segment[4:16]
        if kind.startswith(b"\xe0JFIF\0"):
            jfif = b"\xff\xe0\x00\x10" + segment[4:16].ljust(14, b"\0")  # with a thumbnail of 0 x 0
        elif code < _FIRST_APP or kind.startswith(_JPEG_COLOUR):
            kept.append(segment)
    tags = exif and b"\xff\xe1" + struct.pack(">H", len(exif) + 2) + exif
    return b"".join([b"\xff\xd8", jfif, tags, *kept, b"\xff\xd9"])


def _stripped_png(content: bytes, exif: bytes) -> bytes:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    kept = [content[:_PNG_HEADER], exif and chunk(b"eXIf", exif.removeprefix(b"Exif\0\0"))]
    start = _PNG_HEADER
    while (kind := content[start + 4 : start + 8]) not in (b"IEND", b""):
        end = start + 12 + int.from_bytes(content[start : start + 4])
        if kind in _PNG_PICTURE:
            kept.append(content[start:end])
        start = end
    return b"".join([*kept, chunk(b"IEND", b"")])
