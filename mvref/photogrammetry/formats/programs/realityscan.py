"""RealityScan's (formerly RealityCapture's) XMP files, one for each photo.

The rotation is world to camera, by rows and in COLMAP's axes. Lengths in the photo are shares of its longer
edge, from its centre.
"""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from xml.dom.minidom import Document, Element

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import model_of, posed_cameras
from mvref.io.images.image_set import list_files
from mvref.photogrammetry.formats.brown import BrownLens, refuse_beyond
from mvref.photogrammetry.formats.poses import cam_from_world, has_moved
from mvref.photogrammetry.formats.programs.source import (
    CameraSource,
    Images,
    PhotoSearch,
    files_holding,
    left_out,
    number,
    numbers,
    refusing,
    spelt,
)
from mvref.photogrammetry.formats.programs.xml_file import parse_xml, read_xml, set_text, text_of, xml_bytes
from mvref.resolution import Size

_NAMESPACE = "capturingreality.com/ns/xcr"
_FILM_EDGE = 36  # mm
_COEFFICIENTS = "DistortionCoeficients"  # so spelt: k1, k2, k3, k4, t1, t2. Its t1 is OpenCV's p2
_MODELS = ("perspective", "brown3", "brown4", "brown3t2", "brown4t2")


class _Sidecar:
    """XMP lets each property be an attribute or an element."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self._places: dict[str, tuple[Element, str | None]] = {}  # an element, and its attribute's name
        for element in document.getElementsByTagName("*"):
            if _NAMESPACE in (element.namespaceURI or ""):
                self._places[str(element.localName)] = element, None
            for attribute in element.attributes.values():
                if _NAMESPACE in (attribute.namespaceURI or ""):
                    self._places[str(attribute.localName)] = element, attribute.name

    def get(self, key: str) -> str | None:
        element, attribute = self._places.get(key, (None, None))
        return element.getAttribute(attribute) if element and attribute else text_of(element)

    def set(self, key: str, text: str) -> None:
        if key not in self._places:  # beside the focal length, which every aligned photo has
            element, attribute = self._places["FocalLength35mm"]
            holder = element if attribute else element.parentNode
            assert isinstance(holder, Element)
            self._places[key] = holder, (attribute or element.tagName).replace("FocalLength35mm", key)
        element, attribute = self._places[key]
        element.setAttribute(attribute, text) if attribute else set_text(element, text)


@dataclass(frozen=True, kw_only=True)
class RealityScan(CameraSource):
    program = "RealityScan"

    texts: dict[str, bytes]  # of every file, by its name in `path`
    names: dict[str, str]  # of the image of each that has a camera in the model

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        """One file stands for its folder."""
        for folder in (path, path / "images"):
            if _sidecars_in(folder) or (folder.name == "images" and folder.is_dir() and _below(folder)):
                return [folder if folder.is_dir() else folder.parent]
        return []

    @classmethod
    def read(cls, path: Path, images: Images) -> "RealityScan":
        sidecars = {file: _Sidecar(read_xml(path / file)) for file in _below(path)}
        posed = [file for file, xmp in sidecars.items() if xmp.get("Rotation") or xmp.get("Position")]
        if not posed:
            raise InputError(f"{path}: none of RealityScan's XMP files there has a pose")
        component = Counter(sidecars[file].get("ComponentId") for file in posed).most_common(1)[0][0]
        taken = [file for file in posed if sidecars[file].get("ComponentId") == component]
        notes = left_out(sorted(sidecars.keys() - set(posed)), "they have no pose")
        notes += left_out(sorted(set(posed) - set(taken)), "they are in other components than most")

        stems = [file.rpartition(".")[0] for file in taken]
        photos = PhotoSearch(path, stems, images, [path])
        cameras = {}
        for file, name in zip(taken, photos.names, strict=True):
            with refusing(path / file):
                rotation = numbers(sidecars[file].get("Rotation"), 9, "Rotation").reshape(3, 3)
                centre = numbers(sidecars[file].get("Position"), 3, "Position")
                pose = cam_from_world(rotation.T, centre, "Rotation")
                cameras[name] = PosedCamera(_lens(sidecars[file], photos.size(name)), pose)
        texts = {file: xml_bytes(xmp.document, declared=False) for file, xmp in sidecars.items()}
        names = dict(zip(taken, photos.names, strict=True))
        return cls(
            path=path, folder=photos.folder, model=model_of(cameras), notes=notes, texts=texts, names=names
        )

    def files(self) -> list[Path]:
        return [self.path / file for file in self.texts]

    def sidecars(self, model: pycolmap.Reconstruction) -> dict[str, bytes]:
        old, new, texts = posed_cameras(self.model), posed_cameras(model), dict(self.texts)
        for file, name in self.names.items():
            xmp = _Sidecar(parse_xml(texts[file]))
            if has_moved(old[name], new[name]):
                xmp.set("Rotation", " ".join(spelt(new[name].rotation.ravel())))
                xmp.set("Position", " ".join(spelt(new[name].centre)))
            if new[name].camera != old[name].camera:
                _set_lens(xmp, new[name].camera)
            texts[file] = xml_bytes(xmp.document, declared=False)
        return texts


def _sidecars_in(path: Path) -> list[Path]:
    return files_holding(path, (".xmp",), _NAMESPACE.encode())


def _below(folder: Path) -> list[str]:
    """Names of the XMP files in a folder, or else in those below it. Other programs' are passed over.

    One that is empty or ends early cannot be told from RealityScan's, and so counts.
    """
    names = list_files(folder, (".xmp",))
    if _sidecars_in(folder) and folder.name != "images":
        names = [name for name in names if "/" not in name]
    ours = {name for name in names if _sidecars_in(folder / name)}
    return [n for n in names if n in ours or (ours and b"</x:xmpmeta>" not in (folder / n).read_bytes())]


def _lens(xmp: _Sidecar, size: Size) -> Camera:
    edge, model = max(size), (xmp.get("DistortionModel") or "brown4t2").strip().lower()
    focal = number(xmp.get("FocalLength35mm"), "FocalLength35mm") * edge / _FILM_EDGE
    u, v, skew = (number(xmp.get(key), key, 0.0) for key in ("PrincipalPointU", "PrincipalPointV", "Skew"))
    aspect = number(xmp.get("AspectRatio"), "AspectRatio", 1.0)
    *radial, p2, p1 = numbers(xmp.get(_COEFFICIENTS) or [0] * 6, 6, _COEFFICIENTS).tolist()
    if model not in _MODELS and any([*radial, p1, p2]):
        raise ValueError(
            f"its distortion model, {model:.30}, is not read. In RealityScan's alignment settings, choose "
            "one of Brown's, align again and export"
        )
    centre = (size[0] / 2 + u * edge, size[1] / 2 + v * edge)
    camera = BrownLens(size, (focal, aspect * focal), centre, tuple(radial), (p1, p2)).camera()
    refuse_beyond(
        abs(skew) * edge * size[1] / (2 * focal),
        "Skew",
        'In RealityScan, choose a distortion model whose name lacks "K +"',
    )
    return camera


def _set_lens(xmp: _Sidecar, camera: Camera) -> None:
    """The distortion model becomes one that has every term in use."""
    stated, edge = (xmp.get("DistortionModel") or "").strip().lower(), max(camera.size)
    has_k4 = "4" in stated or bool(numbers(xmp.get(_COEFFICIENTS) or [0] * 6, 6, _COEFFICIENTS)[3])
    lens = BrownLens.nearest(camera, 4 if has_k4 else 3)[0]
    u, v = (np.array(lens.centre) - np.divide(camera.size, 2)) / edge
    values: dict[str, list[float]] = {
        "FocalLength35mm": [lens.focal[0] * _FILM_EDGE / edge],
        "AspectRatio": [lens.focal[1] / lens.focal[0]],
        "Skew": [0],
        "PrincipalPointU": [u],
        "PrincipalPointV": [v],
        _COEFFICIENTS: [*(*lens.radial, 0)[:4], *lens.tangential[::-1]],
    }
    for key, listed in values.items():
        xmp.set(key, " ".join(spelt(listed)))
    if any(values[_COEFFICIENTS]):
        has_tangential = "t2" in stated or any(lens.tangential)
        xmp.set("DistortionModel", f"brown{4 if has_k4 else 3}{'t2' if has_tangential else ''}")
