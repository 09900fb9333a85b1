"""RealityScan's (formerly RealityCapture's) XMP files, one for each photo.

The rotation is world to camera, by rows and in COLMAP's axes. Lengths in the photo are shares of its longer
edge, from its centre.
"""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from xml.dom.minidom import Element

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import model_of
from mvref.io.images.image_set import list_files
from mvref.photogrammetry.formats.brown import brown_values, perspective_camera, refuse_beyond
from mvref.photogrammetry.formats.names import Images
from mvref.photogrammetry.formats.parsing import cam_from_world, holds, number, numbers, spelt
from mvref.photogrammetry.formats.programs.source import CameraSource, StoredCamera
from mvref.photogrammetry.formats.programs.xml_file import read_xml, set_text, text_of, xml_bytes
from mvref.resolution import Size

_NAMESPACE = "capturingreality.com/ns/xcr"
_FOCAL, _FILM_EDGE = "FocalLength35mm", 36  # mm
_COEFFICIENTS = "DistortionCoeficients"  # so spelt
_TERMS = ("k1", "k2", "k3", "k4", "p2", "p1")  # by OpenCV's names
_OPTIONAL = {"PrincipalPointU": 0.0, "PrincipalPointV": 0.0, "Skew": 0.0, "AspectRatio": 1.0}
_MODELS = ("perspective", "brown3", "brown4", "brown3t2", "brown4t2")


class RealityScan(CameraSource):
    program, signature, suffixes = "RealityScan", _NAMESPACE, (".xmp",)

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        """One file stands for its folder."""
        for folder in (path, path / "images"):
            if super().find(folder) or (folder.name == "images" and folder.is_dir() and _below(folder)):
                return [folder if folder.is_dir() else folder.parent]
        return []

    def __init__(self, path: Path, images: Images = None) -> None:
        super().__init__(path)
        names = _below(path, deep=path.name == "images" or not super().find(path))
        self.files, self._sidecars = [path / name for name in names], {n: _Sidecar(path, n) for n in names}
        components = {
            n: x.get("ComponentId")
            for n, x in self._sidecars.items()
            if x.get("Rotation") or x.get("Position")
        }
        if not components:
            raise InputError(f"{path}: none of RealityScan's XMP files there has a pose")
        usual = Counter(components.values()).most_common(1)[0][0]
        self._left_out([name for name in names if name not in components], "they have no pose")
        apart = [name for name in components if components[name] != usual]
        self._left_out(apart, "they are in other components than most")
        taken = [self._sidecars[name] for name in components if components[name] == usual]
        self.model = model_of(self._read(taken, images, [path]))

    def sidecars(self, model: pycolmap.Reconstruction) -> dict[str, bytes]:
        self._update(model)
        return {name: xml_bytes(xmp.document, declared=False) for name, xmp in self._sidecars.items()}


def _below(folder: Path, deep: bool = True) -> list[str]:
    """Names of the XMP files in a folder. Other programs' are passed over.

    One that is empty or ends early cannot be told from RealityScan's, and so counts.
    """
    names = [name for name in list_files(folder, (".xmp",)) if deep or "/" not in name]
    ours = {name for name in names if holds(folder / name, _NAMESPACE)}
    return [n for n in names if n in ours or (ours and not holds(folder / n, "</x:xmpmeta>", -1))]


class _Sidecar(StoredCamera):
    """One XMP file, in which each property may be an attribute or an element."""

    def __init__(self, folder: Path, name: str) -> None:
        self.photo, self.document = name.rpartition(".")[0], read_xml(folder / name)
        self.place = self.calibration = str(folder / name)
        self._nodes: dict[str, tuple[Element, str | None]] = {}  # an element, and its attribute's name
        for element in self.document.getElementsByTagName("*"):
            for node in (element, *element.attributes.values()):
                if _NAMESPACE in (node.namespaceURI or ""):
                    self._nodes[str(node.localName)] = element, None if node is element else node.nodeName

    def get(self, key: str) -> str | None:
        element, attribute = self._nodes.get(key, (None, None))
        return element.getAttribute(attribute) if element and attribute else text_of(element)

    def set(self, key: str, *words: str) -> None:
        if key not in self._nodes:  # beside the focal length, which every aligned photo has
            element, attribute = self._nodes[_FOCAL]
            holder = element if attribute else element.parentNode
            assert isinstance(holder, Element)
            self._nodes[key] = holder, (attribute or element.tagName).replace(_FOCAL, key)
        (element, attribute), text = self._nodes[key], " ".join(words)
        element.setAttribute(attribute, text) if attribute else set_text(element, text)

    def pose(self) -> np.ndarray:
        rotation = numbers(self.get("Rotation"), "Rotation", 3, 3)
        return cam_from_world(rotation.T, numbers(self.get("Position"), "Position", 3), "Rotation")

    def set_pose(self, posed: PosedCamera) -> None:
        self.set("Rotation", *spelt(posed.rotation))
        self.set("Position", *spelt(posed.centre))

    def _distortion(self) -> tuple[str, dict[str, float]]:
        terms = numbers(self.get(_COEFFICIENTS) or [0] * 6, _COEFFICIENTS, 6).tolist()
        return (self.get("DistortionModel") or "").strip().lower(), dict(zip(_TERMS, terms, strict=True))

    def intrinsics(self, photo_size: Callable[[], Size]) -> Camera:
        edge, (model, values) = max(size := photo_size()), self._distortion()
        if model not in ("", *_MODELS) and any(values.values()):
            raise ValueError(
                f"its distortion model, {model:.30}, is not read. In RealityScan's alignment settings, "
                "choose one of Brown's, align again and export"
            )
        focal = number(self.get(_FOCAL), _FOCAL) * edge / _FILM_EDGE
        u, v, skew, aspect = (number(self.get(key), key, default) for key, default in _OPTIONAL.items())
        values |= {
            "fx": focal,
            "fy": aspect * focal,
            "cx": size[0] / 2 + u * edge,
            "cy": size[1] / 2 + v * edge,
        }
        camera = perspective_camera(size, values)
        remedy = 'In RealityScan, choose a distortion model whose name lacks "K +"'
        refuse_beyond(abs(skew) * edge * size[1] / (2 * focal), "Skew", remedy)
        return camera

    def set_intrinsics(self, camera: Camera) -> None:
        """The distortion model becomes one that has every term in use."""
        (stated, old), edge = self._distortion(), max(camera.size)
        values = brown_values(camera, degree := 4 if "4" in stated or old["k4"] else 3)[0]
        u, v = ((values["cx"], values["cy"]) - np.divide(camera.size, 2)) / edge
        for key, value in zip(_OPTIONAL, spelt(u, v, 0, values["fy"] / values["fx"]), strict=True):
            self.set(key, value)
        self.set(_FOCAL, *spelt(values["fx"] * _FILM_EDGE / edge))
        self.set(_COEFFICIENTS, *spelt(terms := [values[name] for name in _TERMS]))
        if any(terms):
            self.set("DistortionModel", f"brown{degree}{'t2' if 't2' in stated or any(terms[4:]) else ''}")
