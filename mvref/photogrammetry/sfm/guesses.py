"""The photos' intrinsics and which photos share them: a first guess, and its correction from a model."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path, PurePosixPath

import numpy as np
from scipy.spatial.transform import Rotation

from mvref.colmap_api import ceres_options, pycolmap
from mvref.errors import InputError
from mvref.geometry.camera_models import SPHERICAL, TERMS, extended, is_fisheye, model_names
from mvref.geometry.cameras import Camera
from mvref.io.colmap.model import build_model, posed_images, records_of
from mvref.io.colmap.model_records import ImageRecord, ModelRecords, PointRecords, pose_numbers
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.capture.field_of_view import find_rim, is_panorama
from mvref.photogrammetry.formats.calibration import calibrated_cameras
from mvref.photogrammetry.sfm import rigs
from mvref.photogrammetry.sfm.adjustment import adjust_model
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.resolution import Size, reduce_image

_FOCAL_PER_EDGE = 1.2  # COLMAP's guess for a photo with no EXIF
_FISHEYE_FOCAL_PER_EDGE = 0.45  # about 130 degrees across
_LONG_FOCAL_PER_EDGE = 3  # so narrow a view says next to nothing of its distortion
_SAME_ZOOM = 0.01  # focal lengths that differ by less are taken for one
_BETTER_FIT = 0.75  # the share of a photo's error that is left, if a separate focal length is worth having
_LEAST_GAIN = 0.03  # pixels; among many photos that fit well, one always gains its share by chance
_LEAST_OTHER_ROTATION = np.radians(1)
_SQUARE = 0.03  # pixels this near to square are taken for it; a rolling shutter does as much
_MOST_SQUEEZED = 4
_BETTER_SHAPE = 0.9  # the share of the error that is left, if two focal lengths are worth having

Cameras = dict[str, pycolmap.Camera]  # by photo; those that share a camera have the same `camera_id`


def guess_cameras(photos: ImageSet, options: ReconstructOptions) -> Cameras:
    """The cameras that the options give, or else a guess from the photos' files."""
    model, names = options.camera_model and options.camera_model.upper(), sorted(photos.sources)
    if model and model not in model_names():
        raise InputError(f"there is no camera model {model}; choose from {', '.join(model_names())}")
    if not names:  # videos, whose frames are still to be chosen
        return {}
    if options.camera == "rig":
        rigs.check_layout(names)
    keys = _sharing(photos, options.camera)
    if options.calibration is not None:
        given = calibrated_cameras(Path(options.calibration), {n: photos.size(n) for n in names}, model)
        keys = {name: (keys[name] if options.camera != "auto" else None, given[name]) for name in names}
        return grouped({name: camera.to_colmap() for name, camera in given.items()}, keys)
    spheres = set() if model else _panoramas(photos)
    keys |= {name: photos.size(name) for name in spheres if options.camera == "auto"}
    first = {keys[name]: name for name in reversed(names)}.values()
    return grouped(
        {n: _guess(photos, n, SPHERICAL if n in spheres else model, options.focal) for n in first}, keys
    )


def held_terms(options: ReconstructOptions) -> frozenset[str]:
    """The keys of `TERMS` that the user has fixed."""
    if options.intrinsics is None and options.focal is not None:
        return frozenset({"focal", "aspect"})
    mode = options.intrinsics or ("auto" if options.calibration is None else "fixed")
    return frozenset({"fixed": TERMS.keys(), "focal": TERMS.keys() - {"focal", "aspect"}}.get(mode, ()))


def kind_of(photos: ImageSet, name: str) -> Hashable:
    """What the photos of one camera have in common."""
    exif = photos.exif(name)
    device = exif.make, exif.model, exif.focal_mm, exif.focal_35mm
    return PurePosixPath(name).parent, photos.size(name), device


def _sharing(photos: ImageSet, sharing: str) -> dict[str, Hashable]:
    """A key for each photo, which is equal for those that share a camera."""
    if sharing == "auto":
        collected = _collected(photos)
        return {name: name if name in collected else kind_of(photos, name) for name in photos.sources}
    keys, first = dict[str, Hashable](), dict[Hashable, str]()
    for name in sorted(photos.sources):
        keys[name] = {"single": None, "per-image": name}.get(sharing, PurePosixPath(name).parent)
        if photos.size(other := first.setdefault(keys[name], name)) != photos.size(name):
            sizes = ("{} is {} x {}".format(each, *photos.size(each)) for each in (other, name))
            raise InputError(f"--camera {sharing} needs photos of one size, but {' and '.join(sizes)}")
    return keys


def _groups(keys: Mapping[str, Hashable]) -> Iterable[list[str]]:
    groups = defaultdict(list)
    for name in sorted(keys):
        groups[keys[name]].append(name)
    return groups.values()


def _collected(photos: ImageSet) -> set[str]:
    """The photos with no EXIF in folders of many sizes, as from the internet, where sizes agree by chance."""
    bare, collected = (name for name in photos.sources if photos.exif(name).focal_mm is None), set()
    for names in _groups({name: PurePosixPath(name).parent for name in bare}):
        if len({tuple(sorted(photos.size(name))) for name in names}) > np.clip(len(names) / 4, 3, 20):
            collected.update(names)
    return collected


def _panoramas(photos: ImageSet) -> set[str]:
    """The equirectangular photos."""
    wide, found = (name for name in photos.sources if abs(np.dot(photos.size(name), (1, -2))) <= 1), set()
    for names in _groups({name: (PurePosixPath(name).parent, photos.size(name)) for name in wide}):
        greys = [reduce_image(photos.read(name, False, 512), 512) for name in names[:: len(names) // 8 + 1]]
        if all(find_rim([*half]).any() for half in np.array_split(np.array(greys), 2, axis=2)):
            raise InputError(
                f"{names[0]} shows two fisheyes side by side. Cut such photos into halves, as front/NAME and "
                "back/NAME, and add --camera rig; or have the camera's software stitch them"
            )
        if is_panorama(greys):
            if SPHERICAL not in model_names():
                raise InputError(f"{names[0]} is a 360-degree photo: pip install --upgrade pycolmap")
            found.update(names)
    return found


def _guess(photos: ImageSet, name: str, model: str | None, given: float | None) -> pycolmap.Camera:
    size, exif, source = photos.size(name), photos.exif(name), photos.sources[name]
    known = exif.focal_pixels(size)
    if known is None and exif.focal_mm and not isinstance(source, np.ndarray):
        with suppress(ValueError, RuntimeError):  # COLMAP has a table of sensors, but reads fewer formats
            inferred = pycolmap.infer_camera_from_image(Path(source))
            known = inferred.mean_focal_length() if inferred.has_prior_focal_length else None
    if given is not None and not 0.1 < given / max(size) < 1000:
        raise InputError(f"--focal {given:g} cannot be in pixels, as {name} is {max(size)} px long")
    known = given or (known if known and 0.1 < known / max(size) < 50 else None)
    focal = known or max(size) * (_FISHEYE_FOCAL_PER_EDGE if is_fisheye(model or "") else _FOCAL_PER_EDGE)
    model = model or ("SIMPLE_PINHOLE" if focal > _LONG_FOCAL_PER_EDGE * max(size) else "SIMPLE_RADIAL")
    camera = Camera.centred(model, size, focal).to_colmap()
    camera.has_prior_focal_length = known is not None or model == SPHERICAL
    return camera


def grouped(cameras: Cameras, keys: Mapping[str, Hashable]) -> Cameras:
    """Photos with equal keys share a copy of the camera of the first of them. Ids count from 1."""
    shared: Cameras = {}
    for number, names in enumerate(_groups(keys), start=1):
        camera = Camera.from_colmap(cameras[names[0]]).to_colmap(number)
        camera.has_prior_focal_length = cameras[names[0]].has_prior_focal_length
        shared |= dict.fromkeys(names, camera)
    return shared


def changed(cameras: Cameras, change: Callable[[str, Camera], Camera | None], known: bool | None) -> Cameras:
    """Copies, in which `change` replaces a camera given any of its photos, unless it returns None."""
    replaced = dict[int, pycolmap.Camera]()
    for name, old in cameras.items():
        if old.camera_id not in replaced and (new := change(name, Camera.from_colmap(old))):
            replaced[old.camera_id] = camera = new.to_colmap(old.camera_id)
            camera.has_prior_focal_length = old.has_prior_focal_length if known is None else known
    return {name: replaced.get(camera.camera_id, camera) for name, camera in cameras.items()}


def cameras_of(model: pycolmap.Reconstruction) -> Cameras:
    return {name: model.cameras[image.camera_id] for name, image in posed_images(model).items()}


def guessed_sharing(photos: ImageSet, cameras: Cameras) -> list[str]:
    """The photos that share a camera although nothing says that the zoom stayed the same."""
    users = Counter(camera.camera_id for camera in cameras.values() if not camera.has_prior_focal_length)
    shared = (name for name, camera in cameras.items() if users[camera.camera_id] > 1)
    return [name for name in shared if not ((exif := photos.exif(name)).focal_mm or exif.focal_35mm)]


def separated(cameras: Cameras, names: Collection[str]) -> Cameras:
    """The same cameras, but a separate one for each of `names`."""
    keys: dict[str, Hashable] = {name: camera.camera_id for name, camera in cameras.items()}
    return grouped(cameras, keys | {name: name for name in names if name in keys})


def shared_by_size(cameras: Cameras) -> Cameras:
    """One camera for all photos of a size and a model."""
    return grouped(cameras, {name: (_size(camera), camera.model) for name, camera in cameras.items()})


def with_focal_lengths(cameras: Cameras, focal_lengths: Mapping[str, float]) -> Cameras:
    """The same cameras, but a separate one, whose focal length counts as known, for each of these photos."""

    def zoomed(name: str, camera: Camera) -> Camera | None:
        return camera.zoomed(focal_lengths[name] / camera.focal_length) if name in focal_lengths else None

    return changed(separated(cameras, focal_lengths), zoomed, True)


def without_priors(cameras: Cameras, focal_per_edge: float = _FOCAL_PER_EDGE) -> Cameras:
    """The same cameras, but the perspective ones start from this focal length, whatever EXIF says."""

    def guessed(_: str, camera: Camera) -> Camera | None:
        factor = focal_per_edge * max(camera.size) / camera.focal_length
        return camera.zoomed(factor) if camera.is_perspective else None

    return changed(cameras, guessed, False)


def as_fitted(cameras: Cameras, models: Sequence[pycolmap.Reconstruction]) -> Cameras:
    """The same cameras, with the parameters from the first of the models that has each."""
    fitted = {n: Camera.from_colmap(c) for model in reversed(models) for n, c in cameras_of(model).items()}
    return changed(cameras, lambda name, _: fitted.get(name), True)


def with_aspects(cameras: Cameras, aspects: Mapping[Size, float]) -> Cameras:
    """The same cameras, with two focal lengths in the ratio fx / fy for those of these sizes."""

    def widened(_: str, camera: Camera) -> Camera | None:
        if camera.size not in aspects or camera.values["fx"] != camera.values["fy"] or camera.is_spherical:
            return None
        focal, root = camera.focal_length, aspects[camera.size] ** 0.5
        values = camera.values | {"fx": focal * root, "fy": focal / root}
        return Camera.from_values(extended(camera.model, ["aspect"]), camera.size, values)

    return changed(cameras, widened, None)


def kept_apart(refined: pycolmap.Reconstruction, mapped: pycolmap.Reconstruction) -> pycolmap.Reconstruction:
    """The refined poses and cameras, where photos that had different cameras still do, even if equal ones."""
    before, after = cameras_of(mapped), cameras_of(refined)
    cameras = grouped(after, {name: (before[name].camera_id, after[name].camera_id) for name in after})
    return posed_model(cameras, _poses(refined))


def _poses(model: pycolmap.Reconstruction) -> dict[str, tuple[int, pycolmap.Rigid3d]]:
    return {name: (image.image_id, image.cam_from_world()) for name, image in posed_images(model).items()}


def posed_model(cameras: Cameras, poses: dict[str, tuple[int, pycolmap.Rigid3d]]) -> pycolmap.Reconstruction:
    """A model without points, from each photo's image id and `cam_from_world`."""
    images = [ImageRecord(n, name, 0, pose_numbers(pose.matrix())) for name, (n, pose) in poses.items()]
    return _model_with(cameras, images, PointRecords.none())


def _model_with(cameras: Cameras, images: list[ImageRecord], points: PointRecords) -> pycolmap.Reconstruction:
    used = {cameras[image.name].camera_id: Camera.from_colmap(cameras[image.name]) for image in images}
    images = [replace(image, camera_id=cameras[image.name].camera_id) for image in images]
    return build_model(ModelRecords(used, images, points))


def other_zooms(
    model: pycolmap.Reconstruction, names: Collection[str], known: Collection[str], threads: int
) -> dict[str, float]:
    """The focal lengths of the photos among `names` that fit much better with a separate one.

    Those that are `known` to need one are included. Empty if the model has all of them right.
    """
    before = cameras_of(model)
    if len(before) < 3 or not (tested := sorted(before.keys() & set(names))):
        return {}
    freed = _adjusted_with(model, separated(before, names), threads)
    focals = {name: camera.mean_focal_length() for name, camera in cameras_of(freed).items()}
    zooms = np.log([focals[name] / before[name].mean_focal_length() for name in tested])

    def fits_better(name: str) -> bool:
        shared, apart = _error(model, [name]), _error(freed, [name])
        return apart < _BETTER_FIT * shared and shared - apart > _LEAST_GAIN

    differing = np.array(tested)[np.abs(zooms - np.median(zooms)) > _SAME_ZOOM].tolist()
    wrong = {name for name in differing if name in known or fits_better(name)}
    return {name: focals[name] for name in tested if wrong and (name in wrong or name in known)}


def pixel_aspects(model: pycolmap.Reconstruction, threads: int) -> dict[Size, float]:
    """fx / fy for each size of photo that was squeezed along one axis, if the model fits much better so."""
    cameras = cameras_of(model)
    square = {name: _size(camera) for name, camera in cameras.items() if len(camera.focal_length_idxs()) == 1}
    if not (tested := {square[names[0]]: names for names in _groups(square) if len(names) >= 3}):
        return {}
    # A camera that only pans fits as well with any vertical focal length, and one that only tilts likewise.
    rotations = Rotation.from_quat([pose.rotation.quat for _, pose in _poses(model).values()])
    squares = np.square((rotations * rotations[0].inv()).as_rotvec()).mean(axis=0)
    if squares.sum() - squares[:2].max() <= _LEAST_OTHER_ROTATION**2:
        return {}
    freed = _adjusted_with(model, with_aspects(cameras, dict.fromkeys(tested, 1.0)), threads)
    fitted, aspects = cameras_of(freed), {}
    zoomed = cache(lambda: _adjusted_with(model, separated(cameras, cameras), threads))
    for size, names in tested.items():
        aspect = float(np.median([fitted[n].focal_length_x / fitted[n].focal_length_y for n in names]))
        if abs(aspect - 1) < _SQUARE or not 1 / _MOST_SQUEEZED < aspect < _MOST_SQUEEZED:
            continue
        error = _error(freed, names)
        if error < _BETTER_SHAPE * _error(model, names) and error < _error(zoomed(), names):
            aspects[size] = aspect
    return aspects


def _size(camera: pycolmap.Camera) -> Size:
    return camera.width, camera.height


def _adjusted_with(model: pycolmap.Reconstruction, cameras: Cameras, threads: int) -> pycolmap.Reconstruction:
    """A copy with these cameras, after a short adjustment of the poses, points and focal lengths."""
    records = records_of(model)
    freed = _model_with(cameras, records.images, records.points)
    options = pycolmap.BundleAdjustmentOptions(refine_extra_params=False, print_summary=False)
    ceres_options(options).loss_function_type = pycolmap.LossFunctionType.SOFT_L1
    solver = ceres_options(options).solver_options
    solver.max_num_iterations, solver.function_tolerance, solver.num_threads = 15, 1e-3, threads
    adjust_model(freed, options)
    return freed


def _error(model: pycolmap.Reconstruction, names: Iterable[str]) -> float:
    """The mean over these photos of their median reprojection errors."""
    images, medians = posed_images(model), []
    for image in (images[name] for name in names):
        seen = image.get_observation_points2D()
        points = np.reshape([model.points3D[point.point3D_id].xyz for point in seen], (-1, 3))
        projected = np.array(model.cameras[image.camera_id].img_from_cam(image.cam_from_world() * points))
        errors = np.linalg.norm(projected - np.reshape([point.xy for point in seen], (-1, 2)), axis=1)
        medians.append(np.nanmedian(errors) if len(errors) else 0.0)
    return float(np.mean(medians))
