"""Metashape's XML, from File > Export > Export Cameras.

A camera's transform is camera to chunk, in COLMAP's axes. The model's world is the one that the chunk's
similarity leads to, which is in metres if the chunk was scaled. A georeferenced chunk leads to Earth-centred
coordinates, which become east, north and up.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from xml.dom.minidom import Element

import numpy as np
from scipy.optimize import linear_sum_assignment

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import model_of
from mvref.io.images.image_set import EXTENSIONS, ImageSet
from mvref.io.scene import name_some
from mvref.photogrammetry.formats import brown, parsing
from mvref.photogrammetry.formats.names import Images, folded, is_photo, photos_in
from mvref.photogrammetry.formats.parsing import number, numbers, refusing, spelt
from mvref.photogrammetry.formats.programs import xml_file
from mvref.photogrammetry.formats.programs.source import CameraSource, StoredCamera
from mvref.photogrammetry.formats.programs.xml_file import child, children, set_text, text_of
from mvref.photogrammetry.geometry.crs import geocentric_to_local
from mvref.photogrammetry.geometry.world import World
from mvref.resolution import Size

_TERMS = ("f", "cx", "cy", "b1", "b2", "k1", "k2", "k3", "k4", "p1", "p2", "p3", "p4")  # in the file's order
_SENSORS = {
    "frame": brown.perspective_camera,
    "fisheye": brown.fisheye_camera,
    "equidistant_fisheye": brown.fisheye_camera,
    "equisolid_fisheye": brown.equisolid_camera,
}
_EARTH_RADII = 6.3e6, 6.4e6  # metres


class Metashape(CameraSource):
    program, suffixes, copy_suffix = "Metashape", (".xml",), ".xml"
    signature = r"<document[\s>][\s\S]*<chunk[\s>]|<!DOCTYPE\s+document"

    def __init__(self, path: Path, images: Images = None) -> None:
        super().__init__(path)
        self.document = xml_file.read_xml(path)
        with refusing(path):
            cameras = self._cameras_of_one_world()
            near = self._tell_apart(cameras, images)
        self.model = model_of(self._read(cameras, images, near))

    def rewritten(self, model: pycolmap.Reconstruction) -> bytes:
        self._update(model)
        return xml_file.xml_bytes(self.document)

    def _cameras_of_one_world(self) -> list["_Camera"]:
        chunks = {chunk: _aligned(chunk) for chunk in children(self.document.documentElement, "chunk")}
        if not any(chunks.values()):
            raise ValueError("none of its cameras is aligned and enabled")
        chunk, aligned = max(chunks.items(), key=lambda c: (bool(c[1]), _is_enabled(c[0]), len(c[1])))
        if len(chunks) > 1:
            self.notes.append(f"Took the largest of {len(chunks)} chunks: {_label(chunk)}.")

        # The chunk's transform repeats that of its active component. Components without one are not related.
        placed = _by_id(filter(_has_transform, children(chunk, "components", "component")))
        sizes = Counter(master.getAttribute("component_id") for master in aligned.values())
        taken = sizes.keys() if sizes.keys() <= placed.keys() else {sizes.most_common(1)[0][0]}
        sensors, cameras, apart = _by_id(children(chunk, "sensors", "sensor")), [], []
        for element, master in aligned.items():
            if (component := master.getAttribute("component_id")) in taken:
                cameras.append(_Camera(self.path, element, master, sensors, placed.get(component, chunk)))
            else:
                apart.append(_label(element))

        origin = cameras[0].worlds[-1].translation if cameras[0].worlds else np.zeros(3)
        is_local = (text_of(chunk, "reference") or "").lstrip().startswith("LOCAL_CS")
        self.is_metric = bool(cameras[0].worlds and children(chunk, "scalebars", "scalebar", "reference"))
        if _EARTH_RADII[0] < np.linalg.norm(origin) < _EARTH_RADII[1] and not is_local:
            local, self.is_metric = geocentric_to_local(origin), True
            for camera in cameras:
                camera.worlds.append(local)
            self.notes.append(
                "The chunk's Earth-centred coordinates became metres east, north and up from "
                "latitude {latitude}, longitude {longitude}, height {height} m.".format(**local.place)
            )
        unused = [_label(camera) for camera in _cameras(chunk) if camera not in aligned]
        self._left_out(unused, "they are not aligned or not enabled")
        self._left_out(apart, "they are in other components than most")
        return cameras

    def _tell_apart(self, cameras: list["_Camera"], images: Images) -> list[Path]:
        """Name the photos of cameras that share a label. Returns the folder of those names, if any.

        The file has no paths. Such cameras take the photos of that name by size, by folders named as their
        group or sensor, and then in the order of the folders, in which Metashape adds photos.
        """
        by_stem, names_of = defaultdict(list), defaultdict(list)
        for camera in cameras:
            by_stem[_stem(camera.photo)].append(camera)
        namesakes = {stem: same for stem, same in by_stem.items() if len({c.photo for c in same}) < len(same)}
        if not namesakes:
            return []
        beside = self.path.with_name("images")
        near = images if isinstance(images, Path) else beside if beside.is_dir() else beside.parent
        photos = images if isinstance(images, ImageSet) else ImageSet.in_folder(near, photos_in(near, True))
        for name in sorted(filter(is_photo, photos.sources)):
            names_of[_stem(name)].append(name)

        def misfit(camera: _Camera, name: str) -> int:
            folders = {*camera.photo.split("/")[:-1], _label(camera.sensor)}
            has_size = not photos.unreadable([name]) and photos.size(name) == camera.size()
            return 2 * (not has_size) + folders.isdisjoint(name.split("/")[:-1])

        for stem, group in namesakes.items():
            if len(names := names_of[stem]) != (count := len(group)):
                raise ValueError(
                    f"it lists {names[0] if names else group[0].photo} more than once, for {count} cameras "
                    f"and {len(names)} photos of that name. Give the folder that holds them all with "
                    "--images, or in Metashape put the cameras in groups named as their photos' folders"
                )
            costs = np.array([[misfit(camera, name) for name in names] for camera in group], float)
            costs -= np.eye(count) / (2 * count)  # ties go by order
            for camera, column in zip(group, linear_sum_assignment(costs)[1], strict=True):
                camera.photo = names[column]
        shared = name_some(camera.photo for group in namesakes.values() for camera in group)
        self.notes.append(f"Cameras that share a label took these photos, in the file's order: {shared}.")
        return [near]


class _Camera(StoredCamera):
    """An aligned camera. `master` holds its transform: that is itself, unless it is a slave in a rig."""

    def __init__(
        self, path: Path, element: Element, master: Element, sensors: dict[str, Element], frame: Element
    ):
        if (sensor_id := element.getAttribute("sensor_id")) not in sensors:
            raise ValueError(f"camera {_label(element)}: the chunk has no sensor {sensor_id}")
        self.master, self.sensor, self.is_in_rig = master, sensors[sensor_id], master is not element
        self.photo = "/".join(map(_label, (*_groups(element)[::-1], element)))  # groups may be its folders
        self.place, self.calibration = f"{path}: camera {self.photo}", f"{path}: sensor {sensor_id}"
        self.worlds = [_similarity(outer) for outer in (*_groups(master), frame) if _has_transform(outer)]
        self.master_from_camera = np.eye(4)
        if self.is_in_rig:
            offsets = _rig_offset(sensors.get(master.getAttribute("sensor_id"))), _rig_offset(self.sensor)
            self.master_from_camera = np.linalg.solve(*offsets)
        found = children(self.sensor, "calibration")
        self.terms = max(found, key=lambda node: node.getAttribute("class") == "adjusted", default=None)

    def pose(self) -> np.ndarray:
        # Agisoft does not publish how these motions act, and without them the pose is wrong for most rows.
        for tag, still in (("rotation", np.eye(3)), ("translation", np.zeros(3))):
            if not np.allclose(_array(child(self.master, "rolling_shutter"), tag, still), still, atol=1e-6):
                raise ValueError(
                    "Metashape's rolling shutter compensation cannot be read. Disable it under Tools > "
                    "Camera Calibration, optimise and export; `mvref refine` then models the shutter itself"
                )
        matrix = numbers(text_of(self.master, "transform"), "transform", 4, 4) @ self.master_from_camera
        pose = parsing.from_camera_to_world(matrix, "transform")
        for world in self.worlds:
            pose = parsing.finite(world.move_pose(pose), "pose, with the chunk's transform,")
        return pose

    def set_pose(self, posed: PosedCamera) -> None:
        for world in reversed(self.worlds):
            posed = PosedCamera(posed.camera, world.inverse().move_pose(posed.cam_from_world))
        set_text(children(self.master, "transform")[0], " ".join(spelt(parsing.camera_to_world(posed))))

    def size(self) -> Size:
        if (resolution := child(self.terms, "resolution") or child(self.sensor, "resolution")) is None:
            raise ValueError("its sensor has no resolution")
        width, height = (round(number(resolution.getAttribute(edge), edge)) for edge in ("width", "height"))
        return width, height

    def intrinsics(self, photo_size: Callable[[], Size]) -> Camera:
        """Metashape's p1 is OpenCV's p2, b1 adds to the focal length in x, and b2 is a skew."""
        (width, height), kind = self.size(), self.sensor.getAttribute("type") or "frame"
        if kind == "spherical":
            return brown.checked_camera("EQUIRECTANGULAR", (width, height), {"w": width, "h": height})
        if kind not in _SENSORS:
            raise ValueError(f"COLMAP has no model for a {kind} sensor. Disable its cameras in Metashape")
        if child(self.terms, "fx"):  # its cx, cy, p1 and p2 have other meanings too
            raise ValueError("it has PhotoScan's old fx. Open the project in Metashape, and export again")
        if not child(self.terms, "f"):
            raise ValueError("it has no calibration with f. Align the photos in Metashape, and export again")
        values = {term: number(text_of(self.terms, term), term, 0.0) for term in _TERMS}
        f, cx, cy, b1, b2, *_, p1, p2, p3, p4 = values.values()
        values |= {"fx": f + b1, "fy": f, "cx": width / 2 + cx, "cy": height / 2 + cy, "p1": p2, "p2": p1}
        camera = _SENSORS[kind]((width, height), values)
        remedy = "In Metashape, set {0} to 0 and optimise the cameras without {0}"
        brown.refuse_beyond(abs(b2) * height / (2 * f), "b2", remedy.format("b2"))
        if p3 or p4:
            square = (math.hypot(width, height) / (2 * f)) ** 2
            error = 3 * f * math.hypot(p1, p2) * square * abs(p3 * square + p4 * square * square)
            brown.refuse_beyond(error, "p3 and p4", remedy.format("them"))
        return camera

    def set_intrinsics(self, camera: Camera) -> None:
        if camera.is_spherical:
            return
        if camera.model not in (*brown.PERSPECTIVE_MODELS, "OPENCV_FISHEYE", "THIN_PRISM_FISHEYE"):
            raise InputError(f"Metashape has no camera model like COLMAP's {camera.model}")
        for typed in filter(None, (self.sensor, self.terms)):
            if typed.getAttribute("type") == "equisolid_fisheye":
                typed.setAttribute("type", "equidistant_fisheye")
        values = brown.brown_values(camera, 4)[0]
        values |= {"f": values["fy"], "p1": values["p2"], "p2": values["p1"]}
        values["b1"] = values["fx"] - values["fy"]
        values |= {"cx": values["cx"] - camera.size[0] / 2, "cy": values["cy"] - camera.size[1] / 2}
        last = children(self.terms, "f")[0]
        for term in _TERMS:
            if (element := child(self.terms, term)) or values[term]:
                set_text(last := element or xml_file.add_after(last, term), *spelt(values[term]))


def _cameras(chunk: Element) -> list[Element]:
    """A chunk's cameras, without the keyframes of an animation."""
    found = (camera for node in children(chunk, "cameras") for camera in node.getElementsByTagName("camera"))
    return [camera for camera in found if camera.getAttribute("type") != "keyframe"]


def _aligned(chunk: Element) -> dict[Element, Element]:
    """The enabled cameras that have a pose, each with the camera that holds its transform."""
    posed = _by_id(filter(_has_transform, cameras := _cameras(chunk))) | {"": None}
    masters = {c: c if _has_transform(c) else posed.get(c.getAttribute("master_id")) for c in cameras}
    return {camera: master for camera, master in masters.items() if master and _is_enabled(camera)}


def _groups(element: Element) -> list[Element]:
    """The groups that hold an element, from the innermost."""
    parent = element.parentNode
    return [parent, *_groups(parent)] if isinstance(parent, Element) and parent.tagName == "group" else []


def _rig_offset(sensor: Element | None) -> np.ndarray:
    """The 4 x 4 matrix from a slave sensor's frame to the master's, in the chunk's unit."""
    offset = np.eye(4)
    if sensor is not None and sensor.hasAttribute("master_id"):
        offset[:3] = np.c_[_array(sensor, "rotation", np.eye(3)), _array(sensor, "location", np.zeros(3))]
    return offset


def _similarity(element: Element) -> World:
    what, transform = f"{element.tagName}'s transform", child(element, "transform")
    if (text := text_of(transform) or "").strip():
        matrix = numbers(text, what, 4, 4)
        scale = float(np.linalg.norm(matrix[:3, 0]))
        rotation, translation = matrix[:3, :3] / (scale or 1), matrix[:3, 3]
    else:
        rotation = _array(transform, "rotation", np.eye(3))
        scale = float(_array(transform, "scale", np.ones(())))
        translation = _array(transform, "translation", np.zeros(3))
    if not 1e-12 < scale < 1e12:
        raise ValueError(f"its {what} has a scale of {scale:g}")
    return World(parsing.cam_from_world(rotation, translation, what)[:, :3].T, translation, scale)


def _array(parent: Element | None, tag: str, default: np.ndarray) -> np.ndarray:
    text = (text_of(parent, tag) or "").strip()
    return numbers(text, f"{parent.tagName}'s {tag}", *default.shape) if parent and text else default


def _by_id(elements: Iterable[Element]) -> dict[str, Element]:
    return {element.getAttribute("id"): element for element in elements}


def _label(element: Element) -> str:
    return element.getAttribute("label")


def _is_enabled(element: Element) -> bool:
    return element.getAttribute("enabled").lower() not in ("false", "0")


def _has_transform(element: Element) -> bool:
    return child(element, "transform") is not None


def _stem(name: str) -> str:
    last = PurePosixPath(folded(name))
    return last.stem if last.suffix in EXTENSIONS else last.name
