"""Cameras in any of their formats, together with the photos that they describe."""

import logging
import os
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.arrays import as_image
from mvref.io.colmap.model import ModelFiles, check_model, find_model, look_for_model, posed_images
from mvref.io.images.image_set import ImageSet, find_image, image_folder
from mvref.io.outputs.destinations import as_path
from mvref.io.scene import list_causes, name_some
from mvref.photogrammetry.capture.mask_search import find_masks
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.formats.attachments import Attachments, attachments_path, read_attachments
from mvref.photogrammetry.formats.motion import Motions, true_cameras
from mvref.photogrammetry.formats.names import named_photos
from mvref.photogrammetry.formats.network_size import NETWORK_EDGES, at_photo_size
from mvref.photogrammetry.formats.programs.llff import Llff
from mvref.photogrammetry.formats.programs.meshroom import Meshroom
from mvref.photogrammetry.formats.programs.metashape import Metashape
from mvref.photogrammetry.formats.programs.realityscan import RealityScan
from mvref.photogrammetry.formats.programs.scanner_app import ScannerApp
from mvref.photogrammetry.formats.programs.source import CameraSource, is_photo, photos_in
from mvref.photogrammetry.formats.transforms import Transforms, listed_attachments
from mvref.resolution import Size

_QUARTER_TURNS = (5, 6, 7, 8)  # the EXIF orientations that swap width and height
_LEAST_PHOTOS_LEFT = 3
# A file that is given by name is the first that finds it. Transforms takes every other .json.
_FORMATS: tuple[type[CameraSource], ...] = (Metashape, RealityScan, Meshroom, Llff, ScannerApp, Transforms)
_PROGRAMS = "nerfstudio, Metashape, RealityScan, Meshroom, LLFF or 3D Scanner App"
_NO_CAMERAS = f"it is cut short, or neither a COLMAP model nor cameras of {_PROGRAMS}"
_NETWORK_CROP = ": a network cropped, padded or stretched it. Give the photos as the network saw them"
_OTHER_FILES = {
    **dict.fromkeys((".psx", ".psz"), "this is Metashape's project. Export its cameras as Agisoft XML"),
    **dict.fromkeys((".rcproj", ".rsproj"), "this is RealityScan's project. Export its metadata as XMP"),
    **dict.fromkeys((".mg", ".abc"), "of Meshroom's files, give the cameras.sfm of StructureFromMotion"),
}

Source = ModelFiles | CameraSource | None

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PosedPhotos:
    model: pycolmap.Reconstruction
    source: Source  # None for a model that was given in memory
    folder: Path | None  # of the photos; None if they were given by name
    photos: ImageSet  # those that can be read
    masks: Masks
    notes: list[str] = field(default_factory=list)  # sentences for the summary
    excluded: list[str] = field(default_factory=list)  # at the user's wish; they are not in `photos`
    without_camera: list[str] = field(default_factory=list)  # photos in `folder` that the model lacks
    motions: Motions = field(default_factory=dict)  # of the photos that had a rolling shutter
    attachments: Attachments = field(default_factory=Attachments)
    global_model: pycolmap.Reconstruction | None = None  # the one that was named, if `model` is of `rolling/`
    motion_files: list[Path] = field(default_factory=list)

    @property
    def label(self) -> str:
        """What messages call the cameras."""
        return _label(self.source)

    @property
    def may_split(self) -> bool:
        """Whether photos may get cameras of their own. A transforms.json has no camera ids to keep."""
        return isinstance(self.source, Transforms)

    @property
    def times(self) -> Mapping[str, float]:
        """When each photo was taken, in seconds, if the cameras' file says."""
        return self.source.times if isinstance(self.source, CameraSource) else {}

    def rewriter(self, output: Path | None) -> CameraSource | None:
        """The source, if `output` names a copy of its file. Another program's format is refused."""
        suffix = "" if output is None or output.is_dir() else output.suffix.lower()
        if isinstance(self.source, CameraSource) and suffix == self.source.suffix:
            self.source.rewritten(self.model)  # so that it refuses before the work is done
            return self.source
        if suffix == ".xmp" and isinstance(self.source, RealityScan):
            raise InputError(f"{output}: each photo gets an XMP file, so give a folder as the output")
        for kind in _FORMATS:
            if suffix == kind.suffix:
                raise InputError(
                    f"{output}: only cameras that came from {kind.program} are written as a {suffix} file, "
                    "into a copy of theirs. The output is a folder for a COLMAP model, or a .json file."
                )
        return None

    def sidecars(self, model: pycolmap.Reconstruction) -> dict[str, bytes]:
        """The files of a format with one for each photo, with the cameras of `model`."""
        return self.source.sidecars(model) if isinstance(self.source, CameraSource) else {}

    def attachments_text(self, file: Path, is_json: bool) -> str | None:
        """What a refined model is to remember in `file`. None if it is a transforms.json that says it all."""
        kept = self.attachments
        if is_json and isinstance(self.source, Transforms):
            stated = vars(self.source.attachments())
            kept = Attachments(**{key: value for key, value in vars(kept).items() if value != stated[key]})
        is_needless = is_json and replace(kept, folder=None) == Attachments() and not file.exists()
        return None if is_needless else kept.text(file)

    def files(self) -> list[Path]:
        """Everything that was read, which no output may replace."""
        found: list[object] = [self.folder, self.masks.folder, *self.photos.sources.values()]
        found += map(self.masks.path, self.photos.sources)
        found += [
            path for depth in self.attachments.depths.values() for path in (depth.path, depth.confidence)
        ]
        if isinstance(self.source, ModelFiles):
            found += self.source.paths()
        elif self.source is not None:
            found += self.source.files()
        found += self.motion_files
        return [Path(path) for path in found if isinstance(path, str | os.PathLike)]


def read_posed_photos(
    images: object,
    model: object,
    masks: object = None,
    skip_unreadable: bool = False,
    prefer_json: bool = False,
    exclude: object = None,
    rolling: bool = True,
) -> PosedPhotos:
    """`images` is a folder, {name: path or array}, or None where the layout says where they are.

    `prefer_json` decides for a project that has its cameras in both formats. `exclude` is as `named_photos`
    takes it. With `rolling`, the cameras in `rolling/` take the place of those that they stand beside.
    """
    given: Path | ImageSet | None = None
    if isinstance(images, Mapping):
        given = ImageSet({str(name): as_image(image, str(name)) for name, image in images.items()})
    elif images is not None:
        given = image_folder(as_path(images, "images"))

    source: Source = None
    remembered, place = Attachments(), None
    if isinstance(model, pycolmap.Reconstruction):
        check_model(cameras := model)
    elif not isinstance(model, str | os.PathLike):
        raise InputError(f"model: expected a pycolmap.Reconstruction or a path, not {type(model).__name__}")
    else:
        found = find_cameras(as_path(model, "model"), prefer_json)
        place = found.folder if isinstance(found, ModelFiles) else found[1]
        remembered = read_attachments(memory := attachments_path(place, place.is_dir()))
        if isinstance(found, ModelFiles):
            source, cameras = found, found.read()
        else:
            is_there = found[0] is not Transforms and remembered.folder and remembered.folder.is_dir()
            source = found[0].read(found[1], given or (remembered.folder if is_there else None))
            cameras = source.model
        remembered = remembered.for_photos(posed_images(cameras), memory)
    cameras, motions, global_model, motion_files, remarks = true_cameras(place, cameras, rolling)

    names = list(posed_images(cameras))
    if isinstance(given, ImageSet):
        folder, sources = None, {name: given.sources[name] for name in names if name in given.sources}
    else:
        if isinstance(source, CameraSource):
            folder = source.folder
        else:
            folder = given or _images_beside(source, names, remembered.folder)
        sources = {name: path for name in names if os.path.lexists(path := find_image(folder, name))}
    others = [] if folder is None else _other_photos(folder, sources)
    excluded = [] if exclude is None else named_photos(exclude, {*names, *others})
    others, excluded = sorted({*others} - {*excluded}), sorted({*excluded} & {*names})
    if not (names := [name for name in names if name not in excluded]):
        raise InputError(f"{_label(source)}: every one of its photos is excluded")
    wanted = ImageSet({name: sources[name] for name in names if name in sources})
    photos, notes = _readable(wanted, names, folder, _label(source), skip_unreadable)
    notes += source.notes if isinstance(source, CameraSource) else ()
    if others:
        notes.append(f"No camera describes {len(others):,} of the photos in {folder}: {name_some(others)}.")
    photos = _fitted(photos, cameras, _label(source), notes)
    cameras = at_photo_size(cameras, _label(source), notes)

    attached = _attachments(source, folder, remembered)
    mask_folder = None if masks is None else as_path(masks, "masks")
    unused = {*names, *excluded, *others} - photos.sources.keys()
    mask_set = find_masks(photos, folder, mask_folder, attached.masks, unused=unused)
    mask_set.check()
    attached = replace(attached, folder=folder, masks=mask_set.files)
    notes += remarks
    return PosedPhotos(
        cameras,
        source,
        folder,
        photos,
        mask_set,
        notes,
        excluded,
        others,
        motions,
        attached,
        global_model,
        motion_files,
    )


def _attachments(source: Source, folder: Path | None, remembered: Attachments) -> Attachments:
    """What the model remembers, what its file states, or else what its photos' transforms.json does."""
    if isinstance(source, CameraSource):
        return remembered.filled_from(source.attachments())
    for place in () if folder is None else (folder, folder.absolute().parent):
        with suppress(
            InputError, OSError
        ):  # it is not what the user asked for, so a broken one lists nothing
            listed = listed_attachments(place / "transforms.json")
            if listed.folder and folder and listed.folder.samefile(folder):
                return remembered.filled_from(listed)
    return remembered


def find_cameras(path: Path, prefer_json: bool = False) -> ModelFiles | tuple[type[CameraSource], Path]:
    """A COLMAP model, or another format and what it is to read. In a folder, other programs' come last."""
    try:
        if path.suffix.lower() in (".db", ".h5") and path.is_file():
            flag = "--database" if path.suffix.lower() == ".db" else "--features"
            raise InputError(f"{path}: this holds keypoints, not cameras; give it as {flag}")
        model, found = look_for_model(path), [(Transforms, file) for file in Transforms.find(path)]
        if model and len(found) == 1:
            chosen = found[0][1] if prefer_json else model.folder
            log.info("%s has cameras in both formats. Reading %s", path, chosen)
            return found[0] if prefer_json else model
        if model:
            return model
        if found and path.is_dir():
            choices: list[tuple[type[CameraSource], Path]] = [*found]
        else:
            choices = [(kind, file) for kind in _FORMATS for file in kind.find(path)]
        if len(choices) > 1 and path.is_dir():
            names = [file.name if file != path else f"any file of {kind.program}'s" for kind, file in choices]
            raise InputError(f"{path}: give one of its files as the model: {name_some(names)}")
        if choices or not path.exists():
            return choices[0] if choices else find_model(path)
        if path.is_file():
            raise InputError(f"{path}: {_OTHER_FILES.get(path.suffix.lower(), _NO_CAMERAS)}")
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
    try:
        return find_model(path)
    except InputError as error:
        raise InputError(f"{error} Nor has it the cameras of {_PROGRAMS}.") from error


def _label(source: Source) -> str:
    if source is None:
        return "model"
    return str(source.folder if isinstance(source, ModelFiles) else source.path)


def _images_beside(source: ModelFiles | None, names: list[str], remembered: Path | None) -> Path:
    """Or else `images/` in the model's folder, beside it, or beside the `sparse/` or `colmap/` above it."""
    if source is None:
        raise InputError("images: a model in memory does not say where its photos are; give their folder")
    here = Path(os.path.abspath(source.folder))  # noqa: PTH100  (resolving would leave a linked sparse/)
    places = [here / "images", here.parent / "images"]
    while here.parent.name in ("sparse", "colmap"):
        here = here.parent
        places.append(here.parent / "images")
    for place in filter(None, (remembered, *places)):
        if any(os.path.lexists(find_image(place, name)) for name in names):
            return place
    raise InputError(
        f"{source.folder}: its photos, such as {names[0]}, are not in {remembered or places[-1]}. "
        "Say where they are with --images."
    )


def _other_photos(folder: Path, sources: Mapping[str, object]) -> list[str]:
    """In a folder named images, or else beside the model's photos. Masks and depth maps do not count."""
    paths = {path for path in sources.values() if isinstance(path, Path)}
    places = {path.parent for path in paths if path.is_relative_to(folder)}
    if folder.name == "images":
        found = [folder / name for name in photos_in(folder, deep=True)]
    else:
        found = [place / name for place in places for name in photos_in(place, deep=False)]
    known = {unicodedata.normalize("NFC", str(path)).casefold() for path in paths}
    others = (path for path in found if unicodedata.normalize("NFC", str(path)).casefold() not in known)
    return sorted(filter(is_photo, (path.relative_to(folder).as_posix() for path in others)))


def _readable(
    photos: ImageSet, names: list[str], folder: Path | None, label: str, skip_unreadable: bool
) -> tuple[ImageSet, list[str]]:
    where = f"in {folder}" if folder else "among the images"
    causes = photos.unreadable(photos.sources)
    listing = list_causes(causes)
    if causes and not skip_unreadable:
        raise InputError(
            f"cannot read {len(causes)} of the photos {where}:{listing}\n"
            "--skip-unreadable goes on without them."
        )
    usable = {name: source for name, source in photos.sources.items() if name not in causes}
    missing = [name for name in names if name not in photos.sources]
    if len(usable) < min(len(names), _LEAST_PHOTOS_LEFT):
        raise InputError(
            f"{label}: only {len(usable)} of its {len(names):,} photos can be read {where}, which is too few."
            f" Missing or unreadable: {name_some([*missing, *causes], 5)}. --images says where they are."
        )
    notes = []
    if missing:
        notes.append(f"{len(missing):,} of the {len(names):,} listed photos are not {where}.")
    if causes:
        notes.append(f"Left out the photos that cannot be read:{listing}")
    return ImageSet(usable) if causes else photos, notes


def _fitted(photos: ImageSet, model: pycolmap.Reconstruction, label: str, notes: list[str]) -> ImageSet:
    """Refuse photos that are not their cameras' shape. Those that fit once upright are turned."""
    upright, resized, misfits = [], [], []
    images = posed_images(model)
    for name in photos.sources:
        camera = model.cameras[images[name].camera_id]
        expected, size = (camera.width, camera.height), photos.size(name)
        sizes = f"{name} is {size[0]} x {size[1]} and its camera {expected[0]} x {expected[1]}"
        if not _differ_by_one_factor(size, expected):
            if not _differ_by_one_factor(size := (size[1], size[0]), expected):
                cause = _NETWORK_CROP if max(expected) in NETWORK_EDGES else ""
                misfits.append(f"{sizes}, which is another aspect ratio{cause}")
            elif photos.exif(name).orientation in _QUARTER_TURNS:
                upright.append(name)
            else:
                misfits.append(f"{sizes}: one of them was rotated by 90 degrees")
        if size != expected:
            resized.append(sizes)
    if misfits:
        listing = "".join(f"\n  {misfit}" for misfit in misfits[:10])
        raise InputError(f"{label}: {len(misfits):,} of the photos do not fit their cameras:{listing}")
    if resized:
        notes.append(
            f"Took {len(resized):,} of the photos as scaled copies, as they are larger or smaller than their "
            f"cameras: {resized[0]}."
        )
    if not upright:
        return photos
    notes.append(f"The cameras describe {len(upright):,} photos as rotated by their EXIF orientation.")
    # Whatever made these cameras applied every orientation, also those that keep a photo's shape.
    upright += [name for name in photos.sources if photos.exif(name).orientation in (2, 3, 4)]
    return ImageSet(photos.sources, upright)


def _differ_by_one_factor(a: Size, b: Size) -> bool:
    """Each edge of the smaller may have been rounded up or down."""
    small, large = sorted((a, b))
    return abs(small[0] * large[1] - small[1] * large[0]) < large[0] + large[1]
