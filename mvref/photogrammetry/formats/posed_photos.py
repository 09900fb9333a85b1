"""Cameras in any of their formats, together with the photos that they describe."""

import copy
import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.arrays import as_image
from mvref.io.colmap.model import check_model, find_model, look_for_model, posed_images
from mvref.io.images.image_set import ImageSet, find_image, image_folder
from mvref.io.outputs.destinations import as_path
from mvref.io.scene import list_causes, name_some
from mvref.photogrammetry.capture.masks import Masks, find_masks, same_shape
from mvref.photogrammetry.formats.attachments import Attachments, attachments_path, read_attachments
from mvref.photogrammetry.formats.motion import Motions, true_cameras
from mvref.photogrammetry.formats.names import Images, folded, is_photo, named_photos, photos_in
from mvref.photogrammetry.formats.positions import is_in_metres, read_world
from mvref.photogrammetry.formats.programs.llff import Llff
from mvref.photogrammetry.formats.programs.meshroom import Meshroom
from mvref.photogrammetry.formats.programs.metashape import Metashape
from mvref.photogrammetry.formats.programs.realityscan import RealityScan
from mvref.photogrammetry.formats.programs.scanner_app import ScannerApp
from mvref.photogrammetry.formats.programs.source import CameraSource
from mvref.photogrammetry.formats.transforms import Transforms

_LEAST_PHOTOS_LEFT = 3
# A file that is given by name is the first that finds it. Transforms takes every other .json.
FORMATS: tuple[type[CameraSource], ...] = (Metashape, RealityScan, Meshroom, Llff, ScannerApp, Transforms)
_PROGRAMS = ", ".join(kind.program for kind in FORMATS)
_NO_CAMERAS = f"it is cut short, or neither a COLMAP model nor cameras of {_PROGRAMS}"
_NETWORK_CROP = ": a network cropped, padded or stretched it. Give the photos as the network saw them"
_OTHER_FILES = {
    ".db": "this holds keypoints, not cameras; give it as --database",
    ".h5": "this holds keypoints, not cameras; give it as --features",
    **dict.fromkeys((".psx", ".psz"), "this is Metashape's project. Export its cameras as Agisoft XML"),
    **dict.fromkeys((".rcproj", ".rsproj"), "this is RealityScan's project. Export its metadata as XMP"),
    **dict.fromkeys((".mg", ".abc"), "of Meshroom's files, give the cameras.sfm of StructureFromMotion"),
}
_NETWORK_EDGES = (518, 512, 504)  # the longer edge in VGGT, Pi3 and MapAnything; DUSt3R; Depth Anything 3
_SAME = 0.06  # in the logarithm of a length or an aspect ratio; networks round their edges to 14 or 16 px
_APART = 0.14  # the same, for a principal point that cannot be the photo's

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PosedPhotos:
    model: pycolmap.Reconstruction
    source: CameraSource
    folder: Path | None  # of the photos; None if they were given by name
    photos: ImageSet  # those that can be read
    masks: Masks
    notes: list[str]  # sentences for the summary
    excluded: list[str]  # at the user's wish; they are not in `photos`
    without_camera: list[str]  # photos in `folder` that the model lacks
    motions: Motions  # of the photos that had a rolling shutter
    attachments: Attachments
    global_model: pycolmap.Reconstruction | None  # the one that was named, if `model` is of `rolling/`
    label: str  # what messages call the cameras
    times: Mapping[str, float]  # when each photo was taken, in seconds, if the cameras' file says
    may_split: bool  # whether photos may get separate cameras. A transforms.json has no camera ids to keep
    is_metric: bool  # whether the world is known to be in metres
    is_refined: bool  # whether `refine` or `reconstruct` wrote the cameras

    def files(self) -> list[Path]:
        """Everything that was read, which no output may replace."""
        found = [self.folder, self.masks.folder, *self.photos.sources.values(), *self.masks.files.values()]
        found += [p for file, _, sure in self.attachments.depths.values() for p in (file, sure)]
        return [Path(path) for path in found if isinstance(path, str | os.PathLike)] + self.source.files


class Colmap(CameraSource):
    """A COLMAP model's files. It names no folder of photos."""

    def __init__(self, path: Path, images: Images = None) -> None:
        super().__init__((files := find_model(path)).folder)
        self.model, self.files = files.read(), files.paths()
        self.is_text, self.has_rigs = files.is_text, files.has_rigs
        for folder in files.folder.absolute().parents[:2]:  # `reconstruct` writes its model to sparse/0
            with suppress(InputError):
                self.is_metric = self.is_metric or is_in_metres(read_world(folder / "world.json")[0])


def read_posed_photos(
    images: object,
    model: object,
    masks: object = None,
    skip_unreadable: bool = False,
    prefer_json: bool = False,
    exclude: object = None,
    rolling: bool = True,
) -> PosedPhotos:
    """Read cameras, and check that they fit `images`: a folder, {name: path or array}, or None to search.

    `prefer_json` decides for a project that has its cameras in both formats. `exclude` is as `named_photos`
    takes it. With `rolling`, the cameras in `rolling/` take the place of those that they stand beside.
    """
    given: Images = None
    if isinstance(images, Mapping):
        given = ImageSet({str(name): as_image(image, str(name)) for name, image in images.items()})
    elif images is not None:
        given = image_folder(as_path(images, "images"))
    source, remembered = _read_source(model, given, prefer_json)
    label, place = str(source.path), source.path if source.files else None
    cameras, motions, global_model, files, remarks = true_cameras(place, source.model, rolling)
    source.files += files

    names = list(posed_images(cameras))
    if isinstance(given, ImageSet):
        folder, sources = None, {name: given.sources[name] for name in names if name in given.sources}
    else:
        folder = source.folder or given or _images_beside(source.path, names, remembered.folder)
        sources = {name: path for name in names if os.path.lexists(path := find_image(folder, name))}
    others = [] if folder is None else _other_photos(folder, sources)
    excluded = [] if exclude is None else named_photos(exclude, {*names, *others})
    others, excluded = sorted({*others} - {*excluded}), sorted({*excluded} & {*names})
    if not (names := [name for name in names if name not in excluded]):
        raise InputError(f"{label}: every one of its photos is excluded")
    wanted = ImageSet({name: sources[name] for name in names if name in sources})
    photos, notes = _readable(wanted, names, folder, label, skip_unreadable)
    notes += source.notes
    if others:
        notes.append(f"No camera describes {len(others):,} of the photos in {folder}: {name_some(others)}.")
    photos = _fitted(photos, cameras, label, notes)
    cameras = _at_photo_size(cameras, label, notes)

    stated = _listed_beside(folder) if folder and not source.folder else source.attachments
    attached = remembered.filled_from(stated)
    unused = {*names, *excluded, *others} - photos.sources.keys()
    mask_folder = None if masks is None else as_path(masks, "masks")
    found = find_masks(photos, folder, mask_folder, attached.masks, unused=unused)
    found.check()
    attached = replace(attached, folder=folder, masks=found.files)
    return PosedPhotos(
        *(cameras, source, folder, photos, found, notes + remarks, excluded, others, motions, attached),
        global_model=global_model,
        label=label,
        times=source.times,
        may_split=isinstance(source, Transforms),
        is_metric=source.is_metric,
        is_refined=remembered != Attachments(),
    )


def _read_source(model: object, images: Images, prefer_json: bool) -> tuple[CameraSource, Attachments]:
    """The cameras, and what an earlier run remembered of their photos."""
    if isinstance(model, pycolmap.Reconstruction):
        check_model(model)
        if images is None:
            raise InputError("images: a model in memory does not say where its photos are; give their folder")
        source = CameraSource(Path("model"))
        source.model, source.files = model, []
        return source, Attachments()
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"model: expected a pycolmap.Reconstruction or a path, not {type(model).__name__}")
    kind, path = find_cameras(as_path(model, "model"), prefer_json)
    memory = attachments_path(path.parent, True) if kind is Colmap else attachments_path(path, path.is_dir())
    remembered = read_attachments(memory)
    is_there = kind is not Transforms and remembered.folder and remembered.folder.is_dir()
    source = kind(path, images or (remembered.folder if is_there else None))
    return source, remembered.for_photos(posed_images(source.model), memory)


def find_cameras(path: Path, prefer_json: bool = False) -> tuple[type[CameraSource], Path]:
    """A format, and what it is to read. In a folder, COLMAP's and nerfstudio's come first."""
    try:
        model, listed = look_for_model(path), Transforms.find(path)
        if model and len(listed) == 1:
            chosen = listed[0] if prefer_json else model.folder
            log.info("%s has cameras in both formats. Reading %s", path, chosen)
        if model and not (prefer_json and len(listed) == 1):
            return Colmap, model.path("images")
        kinds = [Transforms] if listed and path.is_dir() else FORMATS
        choices = [(kind, file) for kind in kinds for file in kind.find(path)]
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
    if len(choices) > 1 and path.is_dir():
        names = [file.name if file != path else f"any file of {kind.program}'s" for kind, file in choices]
        raise InputError(f"{path}: give one of its files as the model: {name_some(names)}")
    if choices:
        return choices[0]
    if path.is_file():
        raise InputError(f"{path}: {_OTHER_FILES.get(path.suffix.lower(), _NO_CAMERAS)}")
    try:
        return Colmap, find_model(path).path("images")  # which says where it has looked
    except InputError as error:
        raise InputError(f"{error}" + f" Nor has it the cameras of {_PROGRAMS}." * path.exists()) from error


def _listed_beside(folder: Path) -> Attachments:
    """What a transforms.json of the same photos lists. Nobody asked for it, so a broken one is ignored."""
    for place in (folder, folder.absolute().parent):
        with suppress(InputError, OSError):
            if (listed := Transforms(place / "transforms.json", with_cameras=False)).folder.samefile(folder):
                return listed.attachments
    return Attachments()


def _images_beside(model: Path, names: list[str], remembered: Path | None) -> Path:
    """The remembered folder, or `images/` in the model's, beside it, or beside `sparse/` or `colmap/`."""
    here = Path(os.path.abspath(model))  # noqa: PTH100  (resolving would leave a linked sparse/)
    places = [here / "images", here.parent / "images"]
    while here.parent.name in ("sparse", "colmap"):
        here = here.parent
        places.append(here.parent / "images")
    for place in filter(None, (remembered, *places)):
        if any(os.path.lexists(find_image(place, name)) for name in names):
            return place
    raise InputError(
        f"{model}: its photos, such as {names[0]}, are not in {remembered or places[-1]}. "
        "Say where they are with --images."
    )


def _other_photos(folder: Path, sources: Mapping[str, object]) -> list[str]:
    """Photos without a camera, in a folder named images, or else beside the model's photos."""
    paths = {path for path in sources.values() if isinstance(path, Path)}
    places = {path.parent for path in paths if path.is_relative_to(folder)}
    if folder.name == "images":
        found = [folder / name for name in photos_in(folder, deep=True)]
    else:
        found = [place / name for place in places for name in photos_in(place, deep=False)]
    known = set(map(folded, paths))
    others = (path.relative_to(folder).as_posix() for path in found if folded(path) not in known)
    return sorted(filter(is_photo, others))


def _readable(
    photos: ImageSet, names: list[str], folder: Path | None, label: str, skip_unreadable: bool
) -> tuple[ImageSet, list[str]]:
    where = f"in {folder}" if folder else "among the images"
    causes = photos.unreadable(photos.sources)
    if causes and not skip_unreadable:
        text = f"cannot read {len(causes)} of the photos {where}:{list_causes(causes)}"
        raise InputError(f"{text}\n--skip-unreadable goes on without them.")
    usable = {name: source for name, source in photos.sources.items() if name not in causes}
    missing = [name for name in names if name not in photos.sources]
    if len(usable) < min(len(names), _LEAST_PHOTOS_LEFT):
        raise InputError(
            f"{label}: only {len(usable)} of its {len(names):,} photos can be read {where}, which is too few."
            f" Missing or unreadable: {name_some([*missing, *causes], 5)}. --images says where they are."
        )
    notes = [f"{len(missing):,} of the {len(names):,} listed photos are not {where}."] if missing else []
    if causes:
        notes.append(f"Left out the photos that cannot be read:{list_causes(causes)}")
    return ImageSet(usable) if causes else photos, notes


def _fitted(photos: ImageSet, model: pycolmap.Reconstruction, label: str, notes: list[str]) -> ImageSet:
    """Refuse photos that are not their cameras' shape. Those that fit once upright are rotated."""
    upright, resized, misfits = [], [], []
    images = posed_images(model)
    for name in photos.sources:
        camera = model.cameras[images[name].camera_id]
        expected, size = (camera.width, camera.height), photos.size(name)
        sizes = f"{name} is {size[0]} x {size[1]} and its camera {expected[0]} x {expected[1]}"
        if not same_shape(size, expected):
            if not same_shape(size := (size[1], size[0]), expected):
                cause = _NETWORK_CROP if max(expected) in _NETWORK_EDGES else ""
                misfits.append(f"{sizes}, which is another aspect ratio{cause}")
            elif photos.exif(name).orientation >= 5:  # those that swap width and height
                upright.append(name)
            else:
                misfits.append(f"{sizes}: one of them was rotated by 90 degrees")
        if size != expected:
            resized.append(sizes)
    if misfits:
        listing = "".join(f"\n  {misfit}" for misfit in misfits[:10])
        raise InputError(f"{label}: {len(misfits):,} of the photos do not fit their cameras:{listing}")
    if resized:
        notes.append(f"Took {len(resized):,} of the photos as scaled copies: {resized[0]}.")
    if not upright:
        return photos
    notes.append(f"The cameras describe {len(upright):,} photos as rotated by their EXIF orientation.")
    # Whatever made these cameras applied every orientation, also those that keep a photo's shape.
    upright += [name for name in photos.sources if photos.exif(name).orientation in (2, 3, 4)]
    return ImageSet(photos.sources, upright)


def _at_photo_size(model: pycolmap.Reconstruction, label: str, notes: list[str]) -> pycolmap.Reconstruction:
    """The model itself, or a copy with the intrinsics rescaled that were left at a network's size.

    Networks put the principal point in the middle, so it gives the size that they saw. A doubt is an error.
    """
    rescaled = {}
    for number, camera in model.cameras.items():
        size, centre = np.array([camera.width, camera.height]), camera.principal_point_idxs()
        seen = 2 * camera.params[centre]
        if not centre or seen.min() <= 0 or abs(np.log(seen.max() / _NETWORK_EDGES[1])) > _SAME:
            continue
        factors, is_square = size / seen, abs(np.log(seen[0] / seen[1])) < _SAME
        is_scaled = abs(np.log(factors[0] / factors[1])) < _SAME
        if abs(np.log(size.max() / seen.max())) < _APART or not (is_scaled or is_square):
            continue
        cause = (
            f"the intrinsics are those of a picture of {seen[0]:.0f} x {seen[1]:.0f}, as a network sees it, "
            f"and not of the camera's {size[0]} x {size[1]}"
        )
        # A square that stands for a portrait photo may have been padded, or cropped.
        is_sure = seen.max() in _NETWORK_EDGES and not (seen % 1).any() and (is_scaled or size[0] > size[1])
        if not is_sure:
            raise InputError(
                f"{label}: camera {number}: by its principal point, {cause}. Scale the focal length and the "
                "principal point to the photos, or give the camera the size that they belong to."
            )
        params, focal = camera.params.copy(), camera.focal_length_idxs()
        # Networks stretch a photo to their size, or crop or pad it. Only the right way gives square pixels.
        choices = [params[focal] * size.max() / seen.max(), params[focal] * factors[: len(focal)]]
        params[focal], params[centre] = min(choices, key=lambda f: np.ptp(np.log(f))), size / 2
        rescaled[number] = params
    if rescaled:
        notes.append(f"Rescaled {len(rescaled):,} of the cameras: {cause}.")
        model = copy.deepcopy(model)
        for number, params in rescaled.items():
            model.cameras[number].params = params
    return model
