"""Metashape's XML, from File > Export > Export Cameras.

A camera's transform is camera to chunk, in COLMAP's axes. The model's world is the one that the chunk's
similarity leads to, which is in metres if the chunk was scaled. A georeferenced chunk leads to Earth-centred
coordinates, which become east, north and up.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from xml.dom.minidom import Document, Element

import numpy as np
from scipy.optimize import linear_sum_assignment

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import model_of, posed_cameras
from mvref.io.colmap.model_records import number_fault
from mvref.io.images.image_set import EXTENSIONS, ImageSet
from mvref.io.scene import name_some
from mvref.photogrammetry.formats.brown import (
    PERSPECTIVE_MODELS,
    BrownLens,
    lens_camera,
    lens_values,
    refuse_beyond,
)
from mvref.photogrammetry.formats.poses import (
    cam_from_world,
    camera_to_world,
    from_camera_to_world,
    has_moved,
)
from mvref.photogrammetry.formats.programs.source import (
    CameraSource,
    Images,
    PhotoSearch,
    files_holding,
    is_photo,
    left_out,
    number,
    numbers,
    photos_in,
    refusing,
    spelt,
    usual_lens,
)
from mvref.photogrammetry.formats.programs.xml_file import (
    add_after,
    child,
    children,
    read_xml,
    set_text,
    text_of,
    xml_bytes,
)
from mvref.photogrammetry.geometry.crs import geocentric_to_local
from mvref.photogrammetry.geometry.world import World

_TERMS = ("f", "cx", "cy", "b1", "b2", "k1", "k2", "k3", "k4", "p1", "p2", "p3", "p4")  # in the file's order
_EARTH_RADII = 6.3e6, 6.4e6  # metres


@dataclass(frozen=True)
class _Entry:
    """An aligned camera."""

    element: Element
    label: str  # after those of its groups, which may be the photo's folders
    sensor: Element
    master: Element  # the camera that holds its transform: itself, unless it is a slave in a rig
    offset: np.ndarray  # (4, 4), from its frame to its master's
    worlds: list[World]  # from its transform's frame outwards


@dataclass(frozen=True, kw_only=True)
class Metashape(CameraSource):
    program, suffix = "Metashape", ".xml"

    document: Document
    names: list[str]  # in the order of `_entries`

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        return files_holding(path, (".xml",), rb"<document[\s>][\s\S]*<chunk[\s>]|<!DOCTYPE\s+document")

    @classmethod
    def read(cls, path: Path, images: Images) -> "Metashape":
        document = read_xml(path)
        with refusing(path):
            entries, notes = _entries(document)
            labels, near, note = _told_apart(path, entries, images)
        photos, notes = PhotoSearch(path, labels, images, near), notes + note
        lenses, cameras = {}, {}
        for name, entry in zip(photos.names, entries, strict=True):
            with refusing(f"{path}: sensor {entry.sensor.getAttribute('id')}"):
                if entry.sensor not in lenses:
                    lenses[entry.sensor] = _lens(entry.sensor)
            with refusing(f"{path}: camera {entry.label}"):
                _refuse_rolling_shutter(entry.master)
                matrix = numbers(text_of(child(entry.master, "transform")), 16, "transform").reshape(4, 4)
                pose = from_camera_to_world(matrix @ entry.offset, "transform")
                for world in entry.worlds:
                    pose = world.move_pose(pose)
                    if fault := number_fault(pose):
                        raise ValueError(f"with the chunk's transform, its pose holds {fault}")
            cameras[name] = PosedCamera(lenses[entry.sensor], pose)
        model, names = model_of(cameras), photos.names
        return cls(path=path, folder=photos.folder, model=model, notes=notes, document=document, names=names)

    def rewritten(self, model: pycolmap.Reconstruction) -> bytes:
        document = self.document.cloneNode(deep=True)
        assert isinstance(document, Document)
        old, new = posed_cameras(self.model), posed_cameras(model)
        users, entries = defaultdict(list), _entries(document)[0]
        if any(entry.master is not entry.element for entry in entries):
            raise InputError(f"{self.path}: rigs are not written back. Give a folder as the output.")
        for name, entry in zip(self.names, entries, strict=True):
            users[entry.sensor].append(name)
            if has_moved(old[name], new[name]):
                pose = new[name].cam_from_world
                for world in reversed(entry.worlds):
                    pose = world.inverse().move_pose(pose)
                matrix = camera_to_world(PosedCamera(new[name].camera, pose))
                set_text(children(entry.element, "transform")[0], " ".join(spelt(matrix.ravel())))
        for sensor, names in users.items():
            if (lens := usual_lens(new, names)) != old[names[0]].camera and not lens.is_spherical:
                _set_lens(sensor, lens)
        return xml_bytes(document)


def _entries(document: Document) -> tuple[list[_Entry], tuple[str, ...]]:
    """The cameras that share one world, and sentences on the others."""
    chunks = children(document.documentElement, "chunk")
    if not any(map(_aligned, chunks)):
        raise ValueError("none of its cameras is aligned and enabled")
    chunk = max(chunks, key=lambda chunk: (bool(_aligned(chunk)), _is_enabled(chunk), len(_aligned(chunk))))
    notes: tuple[str, ...] = ()
    if len(chunks) > 1:
        notes = (f"Took the largest of {len(chunks)} chunks: {chunk.getAttribute('label')}.",)

    # The chunk's transform repeats that of its active component. Components without one are not related.
    placed = {
        c.getAttribute("id"): c for c in children(chunk, "components", "component") if _has_transform(c)
    }
    aligned = _aligned(chunk)
    sizes = Counter(master.getAttribute("component_id") for master in aligned.values())
    taken = sizes.keys() if sizes.keys() <= placed.keys() else {sizes.most_common(1)[0][0]}
    sensors = {sensor.getAttribute("id"): sensor for sensor in children(chunk, "sensors", "sensor")}
    entries, apart = [], []
    for camera, master in aligned.items():
        label, component = camera.getAttribute("label"), master.getAttribute("component_id")
        if component not in taken:
            apart.append(label)
            continue
        if (sensor := sensors.get(camera.getAttribute("sensor_id"))) is None:
            raise ValueError(f"camera {label}: the chunk has no sensor {camera.getAttribute('sensor_id')}")
        offset = np.eye(4)
        if master is not camera:
            offset = np.linalg.solve(
                _rig_offset(sensors.get(master.getAttribute("sensor_id"))), _rig_offset(sensor)
            )
        frames = [
            frame for frame in (*_groups(master), placed.get(component, chunk)) if _has_transform(frame)
        ]
        path = "/".join(element.getAttribute("label") for element in (*_groups(camera)[::-1], camera))
        entries.append(_Entry(camera, path, sensor, master, offset, [_similarity(frame) for frame in frames]))
    origin = entries[0].worlds[-1].translation if entries[0].worlds else np.zeros(3)
    is_local = (text_of(child(chunk, "reference")) or "").lstrip().startswith("LOCAL_CS")
    if _EARTH_RADII[0] < np.linalg.norm(origin) < _EARTH_RADII[1] and not is_local:
        local = geocentric_to_local(origin)
        for entry in entries:
            entry.worlds.append(local)
        place = "latitude {latitude}, longitude {longitude}, height {height} m".format(**local.place)
        notes += (f"The chunk's Earth-centred coordinates became metres east, north and up from {place}.",)
    unused = [camera.getAttribute("label") for camera in _cameras(chunk) if camera not in aligned]
    notes += left_out(unused, "they are not aligned or not enabled")
    return entries, notes + left_out(apart, "they are in other components than most")


def _told_apart(
    path: Path, entries: list[_Entry], images: Images
) -> tuple[list[str], list[Path], tuple[str, ...]]:
    """A name for each entry's photo, the folder of those names if it was searched, and a note.

    The file has no paths. Cameras of one label take the photos of that name by size, by folders named as
    their group or sensor, and then in the order of the folders, in which Metashape adds photos.
    """
    labels, rows_of = [entry.label for entry in entries], defaultdict(list)
    for row, entry in enumerate(entries):
        rows_of[_stem(entry.label)].append(row)
    namesakes = {
        stem: rows for stem, rows in rows_of.items() if len({labels[row] for row in rows}) < len(rows)
    }
    if not namesakes:
        return labels, [], ()
    near = (
        images
        if isinstance(images, Path)
        else next(filter(Path.is_dir, [path.parent / "images", path.parent]))
    )
    photos = images if isinstance(images, ImageSet) else ImageSet.in_folder(near, photos_in(near, deep=True))
    by_stem = defaultdict(list)
    for name in sorted(filter(is_photo, photos.sources)):
        by_stem[_stem(name)].append(name)

    def misfit(entry: _Entry, name: str) -> int:
        folders = {*entry.label.split("/")[:-1], entry.sensor.getAttribute("label")}
        has_size = not photos.unreadable([name]) and photos.size(name) == _lens(entry.sensor).size
        return 2 * (not has_size) + folders.isdisjoint(name.split("/")[:-1])

    for stem, rows in namesakes.items():
        if len(names := by_stem[stem]) != len(rows):
            raise ValueError(
                f"it lists {names[0] if names else labels[rows[0]]} more than once, for {len(rows)} cameras "
                f"and {len(names)} photos of that name. Give the folder that holds them all with --images, "
                "or in Metashape put the cameras in groups named as their photos' folders"
            )
        costs = np.array([[misfit(entries[row], name) for name in names] for row in rows], float)
        for row, column in zip(
            rows, linear_sum_assignment(costs + 0.5 / len(rows) * (1 - np.eye(len(rows))))[1], strict=True
        ):
            labels[row] = names[column]
    shared = name_some(labels[row] for rows in namesakes.values() for row in rows)
    return labels, [near], (f"Cameras that share a label took these photos, in the file's order: {shared}.",)


def _stem(name: str) -> str:
    last = PurePosixPath(name.replace("\\", "/").casefold())
    return last.stem if last.suffix in EXTENSIONS else last.name


def _rig_offset(sensor: Element | None) -> np.ndarray:
    """(4, 4), from a slave sensor's frame to the master's, in the chunk's unit."""
    offset = np.eye(4)
    if sensor is not None and sensor.hasAttribute("master_id"):
        rotation, location = ((text_of(child(sensor, tag)) or "").strip() for tag in ("rotation", "location"))
        offset[:3, :3] = numbers(rotation or "1 0 0 0 1 0 0 0 1", 9, "slave sensor's rotation").reshape(3, 3)
        offset[:3, 3] = numbers(location or "0 0 0", 3, "slave sensor's location")
    return offset


def _refuse_rolling_shutter(camera: Element) -> None:
    """Agisoft does not publish how these motions act, and without them the pose is wrong for most rows."""
    for tag, still in (("rotation", np.eye(3).ravel()), ("translation", np.zeros(3))):
        text = text_of(child(camera, "rolling_shutter", tag))
        if text and not np.allclose(numbers(text, len(still), "rolling_shutter"), still, atol=1e-6):
            raise ValueError(
                "Metashape's rolling shutter compensation cannot be read. Disable it under Tools > Camera "
                "Calibration, optimise and export the cameras; `mvref refine` then models the shutter itself"
            )


def _cameras(chunk: Element) -> list[Element]:
    """Without the keyframes of an animation."""
    found = (camera for node in children(chunk, "cameras") for camera in node.getElementsByTagName("camera"))
    return [camera for camera in found if camera.getAttribute("type") != "keyframe"]


def _aligned(chunk: Element) -> dict[Element, Element]:
    """The enabled cameras that have a pose, each with the camera that holds its transform."""
    cameras = _cameras(chunk)
    posed = {camera.getAttribute("id"): camera for camera in cameras if _has_transform(camera)}
    posed.pop("", None)
    masters = {c: c if _has_transform(c) else posed.get(c.getAttribute("master_id")) for c in cameras}
    return {camera: master for camera, master in masters.items() if master and _is_enabled(camera)}


def _is_enabled(element: Element) -> bool:
    return element.getAttribute("enabled").lower() not in ("false", "0")


def _has_transform(element: Element) -> bool:
    return child(element, "transform") is not None


def _groups(element: Element) -> list[Element]:
    """Those that hold it, from the innermost."""
    parent = element.parentNode
    return [parent, *_groups(parent)] if isinstance(parent, Element) and parent.tagName == "group" else []


def _similarity(element: Element) -> World:
    def part(tag: str, default: np.ndarray) -> np.ndarray:
        text = text_of(child(element, "transform", tag))
        return default if text is None else numbers(text, default.size, what).reshape(default.shape)

    what = f"{element.tagName}'s transform"
    if (text := text_of(child(element, "transform")) or "").strip():
        matrix = numbers(text, 16, what).reshape(4, 4)
        scale = float(np.linalg.norm(matrix[:3, 0]))
        rotation, translation = matrix[:3, :3] / (scale or 1), matrix[:3, 3]
    else:
        rotation, translation = part("rotation", np.eye(3)), part("translation", np.zeros(3))
        scale = float(part("scale", np.ones(1))[0])
    if not 1e-12 < scale < 1e12:
        raise ValueError(f"its {what} has a scale of {scale:g}")
    return World(cam_from_world(rotation, translation, what)[:, :3].T, translation, scale)


def _calibration(sensor: Element) -> Element | None:
    found = children(sensor, "calibration")
    return max(found, key=lambda calibration: calibration.getAttribute("class") == "adjusted", default=None)


def _lens(sensor: Element) -> Camera:
    """Metashape's p1 is OpenCV's p2, b1 adds to the focal length in x, and b2 is a skew."""
    calibration, kind = _calibration(sensor), sensor.getAttribute("type") or "frame"
    if (resolution := child(calibration, "resolution") or child(sensor, "resolution")) is None:
        raise ValueError("it has no resolution")
    width, height = (round(number(resolution.getAttribute(edge), edge)) for edge in ("width", "height"))
    if kind == "spherical":
        return lens_camera("EQUIRECTANGULAR", (width, height), {"w": width, "h": height})
    if kind not in ("frame", "fisheye", "equidistant_fisheye", "equisolid_fisheye"):
        raise ValueError(f"COLMAP has no camera model for a {kind} sensor. Disable its cameras in Metashape")
    if child(calibration, "fx") is not None:  # its cx, cy, p1 and p2 have other meanings too
        raise ValueError(
            "its calibration has PhotoScan's old fx. Open the project in Metashape, and export again"
        )
    if child(calibration, "f") is None:
        raise ValueError("it has no calibration with f. Align the photos in Metashape, and export them again")
    f, cx, cy, b1, b2, k1, k2, k3, k4, p2, p1, p3, p4 = (
        number(text_of(child(calibration, term)), term, 0.0) for term in _TERMS
    )
    lens = BrownLens(
        (width, height), (f + b1, f), (width / 2 + cx, height / 2 + cy), (k1, k2, k3, k4), (p1, p2)
    )
    if kind == "frame":
        camera = lens.camera()
    else:
        camera = lens.equisolid_camera() if kind == "equisolid_fisheye" else lens.fisheye_camera()
    with np.errstate(over="ignore"):
        square = np.square(np.hypot(width, height) / (2 * f))
        tangential = (
            3 * np.hypot(p1, p2) * square * abs(p3 * square + p4 * square * square) if p3 or p4 else 0
        )
    remedy = "In Metashape, set {0} to 0 and optimise the cameras without {0}"
    refuse_beyond(abs(b2) * height / (2 * f), "b2", remedy.format("b2"))
    refuse_beyond(f * tangential, "p3 and p4", remedy.format("them"))
    return camera


def _set_lens(sensor: Element, camera: Camera) -> None:
    calibration, values = _calibration(sensor), lens_values(camera)
    if camera.model in PERSPECTIVE_MODELS:
        values = BrownLens.nearest(camera, 4)[0].values
    elif camera.model not in ("OPENCV_FISHEYE", "THIN_PRISM_FISHEYE"):
        raise InputError(f"Metashape has no lens like COLMAP's {camera.model}")
    for typed in filter(None, (sensor, calibration)):
        if typed.getAttribute("type") == "equisolid_fisheye":
            typed.setAttribute("type", "equidistant_fisheye")
    terms = values | {
        "f": values["fy"],
        "b1": values["fx"] - values["fy"],
        "cx": values["cx"] - camera.size[0] / 2,
        "cy": values["cy"] - camera.size[1] / 2,
        "p1": values.get("p2", 0.0),
        "p2": values.get("p1", 0.0),
    }
    last = children(calibration, "f")[0]
    for term in _TERMS:
        element, value = child(calibration, term), terms.get(term, 0.0)
        if element is not None or value:
            last = element or add_after(last, term)
            set_text(last, spelt([value])[0])
