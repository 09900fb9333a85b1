"""Which photos share a camera: a guess from their files, and its correction from a model."""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import numpy as np
from scipy.spatial.transform import Rotation

from mvref.colmap_api import COLMAP_4, add_camera, add_image, ceres_options, pycolmap
from mvref.errors import InputError
from mvref.io.colmap.model import posed_images
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.resolution import Size

_DEFAULT_MODEL = "SIMPLE_RADIAL"
_FOCAL_PER_EDGE = 1.2  # COLMAP's guess for a photo with no EXIF
_FISHEYE_FOCAL_PER_EDGE = 0.45  # about 130 degrees across
_SAME_ZOOM = 0.01  # focal lengths that differ by less are taken for one
_BETTER_FIT = 0.75  # the share of a photo's error that is left, if a focal length of its own is worth having
_LEAST_GAIN = 0.03  # pixels; among many photos that fit well, one always gains its share by chance
_LEAST_OTHER_TURN = np.radians(1)
_SQUARE, _MOST_SQUEEZED = (
    0.03,
    4,
)  # pixels this near to square are taken for it; a rolling shutter does as much
_BETTER_SHAPE = 0.9  # the share of the error that is left, if two focal lengths are worth having
_ONE_FOCAL_LENGTH = ("SIMPLE_PINHOLE", "SIMPLE_RADIAL", "RADIAL")

Cameras = dict[str, pycolmap.Camera]  # by photo; those that share a camera have the same `camera_id`


def guess_cameras(photos: ImageSet, options: ReconstructOptions) -> Cameras:
    model = camera_model(options)
    return numbered((group, _guess(photos, group[0], model)) for group in _groups(photos, options.camera))


def numbered(groups: Iterable[tuple[list[str], pycolmap.Camera]]) -> Cameras:
    """A copy of each group's camera for its photos, with ids from 1."""
    cameras: Cameras = {}
    for number, (names, camera) in enumerate(groups, start=1):
        own = pycolmap.Camera(
            camera_id=number,
            model=camera.model,
            width=camera.width,
            height=camera.height,
            params=camera.params,
        )
        own.has_prior_focal_length = camera.has_prior_focal_length
        cameras |= dict.fromkeys(names, own)
    return cameras


def camera_model(options: ReconstructOptions) -> pycolmap.CameraModelId:
    models = dict(pycolmap.CameraModelId.__members__)
    for unusable in ("INVALID", "EQUIRECTANGULAR"):
        models.pop(unusable, None)
    name = (options.camera_model or _DEFAULT_MODEL).upper()
    if name not in models:
        raise InputError(f"cannot reconstruct with the camera model {name}; choose from {', '.join(models)}")
    return models[name]


def guessed_sharing(photos: ImageSet, cameras: Cameras) -> list[str]:
    """The photos that share a camera although no EXIF says that the zoom stayed the same."""
    users = Counter(camera.camera_id for camera in cameras.values())
    shared = (name for name, camera in cameras.items() if users[camera.camera_id] > 1)
    return [name for name in shared if not ((exif := photos.exif(name)).focal_mm or exif.focal_35mm)]


def cameras_of(model: pycolmap.Reconstruction) -> Cameras:
    return {name: model.cameras[image.camera_id] for name, image in posed_images(model).items()}


def separated(cameras: Cameras, names: Collection[str]) -> Cameras:
    """The same, with a camera of its own for each of `names`."""
    apart = set(names)
    return grouped(
        cameras, {name: name if name in apart else camera.camera_id for name, camera in cameras.items()}
    )


def with_focal_lengths(cameras: Cameras, focal_lengths: dict[str, float]) -> Cameras:
    """The same, with a camera of its own, whose focal length counts as known, for each of these photos."""
    changed = separated(cameras, focal_lengths)
    for name, focal in focal_lengths.items():
        params = np.array(changed[name].params)
        params[changed[name].focal_length_idxs()] *= focal / changed[name].mean_focal_length()
        changed[name].params, changed[name].has_prior_focal_length = params.tolist(), True
    return changed


def kept_apart(refined: pycolmap.Reconstruction, mapped: pycolmap.Reconstruction) -> pycolmap.Reconstruction:
    """The refined poses and lenses, where photos that had different cameras still do, even if equal ones."""
    before, after = cameras_of(mapped), cameras_of(refined)
    cameras = grouped(after, {name: (before[name].camera_id, lens.camera_id) for name, lens in after.items()})
    images = posed_images(refined)
    return posed_model(
        cameras, {name: (image.image_id, image.cam_from_world()) for name, image in images.items()}
    )


def posed_model(cameras: Cameras, poses: dict[str, tuple[int, pycolmap.Rigid3d]]) -> pycolmap.Reconstruction:
    """A model without points, from each photo's image id and `cam_from_world`."""
    model = pycolmap.Reconstruction()
    for name, (image_id, pose) in poses.items():
        if not model.exists_camera(cameras[name].camera_id):
            add_camera(model, cameras[name])
        add_image(
            model, pycolmap.Image(name=name, camera_id=cameras[name].camera_id, image_id=image_id), pose
        )
    return model


def other_zooms(
    model: pycolmap.Reconstruction, names: Collection[str], known: Collection[str], threads: int
) -> dict[str, float]:
    """The focal lengths of the photos among `names` that fit much better with one of their own.

    Those that are `known` to need their own are included. Empty if the model has all of them right.
    """
    images = posed_images(model)
    if len(images) < 3 or not (tested := sorted(images.keys() & set(names))):
        return {}
    freed = _adjusted_with(model, separated(cameras_of(model), names), threads)
    before, after = (
        np.array([cameras[name].mean_focal_length() for name in tested])
        for cameras in (cameras_of(model), cameras_of(freed))
    )
    zooms = np.log(after / before)

    def fits_better(name: str) -> bool:
        shared, own = (_median_error(each, images[name].image_id) for each in (model, freed))
        return own < _BETTER_FIT * shared and shared - own > _LEAST_GAIN

    differing = np.array(tested)[np.abs(zooms - np.median(zooms)) > _SAME_ZOOM].tolist()
    wrong = {name for name in differing if name in known or fits_better(name)}
    own = (wrong | set(known)) if wrong else set()
    return {name: float(focal) for name, focal in zip(tested, after, strict=True) if name in own}


def pixel_aspects(model: pycolmap.Reconstruction, threads: int) -> dict[Size, float]:
    """fx / fy for each size of photo that was squeezed along one axis, if the model fits much better so."""
    images, cameras = posed_images(model), cameras_of(model)
    sizes = Counter(_size(camera) for camera in cameras.values() if camera.model.name in _ONE_FOCAL_LENGTH)
    if not (tested := [size for size, count in sizes.items() if count >= 3]):
        return {}
    freed = with_free_aspects(model, tested, threads)
    fitted, aspects = cameras_of(freed), {}
    zoomed = cache(lambda: _adjusted_with(model, separated(cameras, cameras), threads))

    def error(each: pycolmap.Reconstruction, names: list[str]) -> float:
        return float(np.mean([_median_error(each, images[name].image_id) for name in names]))

    for size in tested:
        names = [name for name in images if _size(cameras[name]) == size]
        aspect = float(
            np.median([fitted[name].focal_length_x / fitted[name].focal_length_y for name in names])
        )
        if abs(aspect - 1) < _SQUARE or not 1 / _MOST_SQUEEZED < aspect < _MOST_SQUEEZED:
            continue
        # A camera that turns about one axis leaves the aspect open, and any other fault may then move it.
        own = error(freed, names)
        if own < _BETTER_SHAPE * error(model, names) and own < error(zoomed(), names):
            aspects[size] = aspect
    return aspects


def with_free_aspects(
    model: pycolmap.Reconstruction, sizes: Iterable[Size], threads: int
) -> pycolmap.Reconstruction:
    """A copy that is adjusted with two focal lengths for the cameras of these sizes."""
    return _adjusted_with(model, with_aspects(cameras_of(model), dict.fromkeys(sizes, 1.0)), threads)


def with_aspects(cameras: Cameras, aspects: dict[Size, float]) -> Cameras:
    """The same, with two focal lengths in the ratio fx / fy for the cameras of these sizes."""

    def widened(camera: pycolmap.Camera) -> pycolmap.Camera:
        if _size(camera) not in aspects or camera.model.name not in _ONE_FOCAL_LENGTH:
            return camera
        (focal, cx, cy, *radial), root = camera.params, aspects[_size(camera)] ** 0.5
        params = [focal * root, focal / root, cx, cy, *radial, 0, 0, 0, 0][:8]
        wide = pycolmap.Camera(model="OPENCV", width=camera.width, height=camera.height, params=params)
        wide.camera_id, wide.has_prior_focal_length = camera.camera_id, camera.has_prior_focal_length
        return wide

    return {name: widened(camera) for name, camera in cameras.items()}


def square_if_aspect_is_open(model: pycolmap.Reconstruction, given: Cameras) -> Cameras | None:
    """The `given` cameras with the one focal length that the model settles; None if it settles both.

    A camera that only pans fits its photos as well with any vertical focal length, and one that only tilts
    with any horizontal one.
    """
    images, fitted = posed_images(model), cameras_of(model)
    rotations = Rotation.from_quat([image.cam_from_world().rotation.quat for image in images.values()])
    turns = np.square((rotations * rotations[0].inv()).as_rotvec()).mean(axis=0)
    if turns.sum() - turns[axis := int(turns[:2].argmax())] > _LEAST_OTHER_TURN**2:
        return None
    square = grouped(given, {name: camera.camera_id for name, camera in given.items()})
    for name in fitted:
        params, lens = np.array(square[name].params), fitted[name]
        params[square[name].focal_length_idxs()] = (lens.focal_length_y, lens.focal_length_x)[axis]
        square[name].params = params.tolist()
    return square


def grouped(cameras: Cameras, keys: dict[str, Hashable]) -> Cameras:
    """Photos with equal keys share the camera of the first of them."""
    groups = defaultdict(list)
    for name in sorted(keys):
        groups[keys[name]].append(name)
    return numbered((names, cameras[names[0]]) for names in groups.values())


def _size(camera: pycolmap.Camera) -> Size:
    return camera.width, camera.height


def _adjusted_with(model: pycolmap.Reconstruction, cameras: Cameras, threads: int) -> pycolmap.Reconstruction:
    """A copy with these cameras, after a short adjustment of the poses, points and focal lengths."""
    freed = pycolmap.Reconstruction()
    for camera in {camera.camera_id: camera for camera in cameras.values()}.values():
        add_camera(freed, camera)
    for name, image in posed_images(model).items():
        copy = pycolmap.Image(name=name, points2D=[pycolmap.Point2D(point.xy) for point in image.points2D])
        copy.image_id, copy.camera_id = image.image_id, cameras[name].camera_id
        add_image(freed, copy, image.cam_from_world())
    for point in model.points3D.values():
        freed.add_point3D(point.xyz, point.track)
    options = pycolmap.BundleAdjustmentOptions(refine_extra_params=False, print_summary=False)
    ceres_options(options).loss_function_type = pycolmap.LossFunctionType.SOFT_L1
    solver = ceres_options(options).solver_options
    solver.max_num_iterations, solver.function_tolerance, solver.num_threads = 15, 1e-3, threads
    config = pycolmap.BundleAdjustmentConfig()
    for image_id in freed.reg_image_ids():
        config.add_image(image_id)
    config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    pycolmap.create_default_bundle_adjuster(options, config, freed).solve()
    return freed


def _median_error(model: pycolmap.Reconstruction, image_id: int) -> float:
    image = model.images[image_id]
    seen = image.get_observation_points2D()
    if not len(seen):
        return 0.0
    points = np.array([model.points3D[point.point3D_id].xyz for point in seen])
    projected = np.array(model.cameras[image.camera_id].img_from_cam(image.cam_from_world() * points))
    return float(np.nanmedian(np.linalg.norm(projected - [point.xy for point in seen], axis=1)))


def _groups(photos: ImageSet, sharing: str) -> list[list[str]]:
    names = sorted(photos.sources)
    folders = {name: PurePosixPath(name).parent for name in names}
    collected = _collected(photos) if sharing == "auto" else set()

    def key(name: str) -> Hashable:
        if sharing == "per-image" or name in collected:
            return name
        if sharing == "auto":
            exif = photos.exif(name)
            return folders[name], photos.size(name), exif.make, exif.model, exif.focal_mm, exif.focal_35mm
        return folders[name] if sharing == "per-folder" else None

    groups = defaultdict(list)
    for name in names:
        groups[key(name)].append(name)
    for first, *rest in groups.values():
        if other := next((name for name in rest if photos.size(name) != photos.size(first)), None):
            sizes = ("{} is {} x {}".format(name, *photos.size(name)) for name in (first, other))
            raise InputError(f"--camera {sharing} needs photos of one size, but {' and '.join(sizes)}")
    return list(groups.values())


def _collected(photos: ImageSet) -> set[str]:
    """The photos with no EXIF in folders of many sizes, as from the internet, where sizes agree by chance."""
    by_folder = defaultdict(list)
    for name in photos.sources:
        if photos.exif(name).focal_mm is None:
            by_folder[PurePosixPath(name).parent].append(name)
    collected = set()
    for names in by_folder.values():
        sizes = {tuple(sorted(photos.size(name))) for name in names}
        if len(sizes) > max(3, len(names) / 4) or len(sizes) > 20:
            collected.update(names)
    return collected


def _guess(photos: ImageSet, name: str, model: pycolmap.CameraModelId) -> pycolmap.Camera:
    size, exif, source = photos.size(name), photos.exif(name), photos.sources[name]
    known = exif.focal_pixels(size)
    if known is None and exif.focal_mm and not isinstance(source, np.ndarray):
        with suppress(ValueError, RuntimeError):  # COLMAP has a table of sensors, but reads fewer formats
            inferred = pycolmap.infer_camera_from_image(Path(source))
            known = inferred.mean_focal_length() if inferred.has_prior_focal_length else None
    if known is not None and not 0.1 < known / max(size) < 50:
        known = None
    focal = known or max(size) * (_FISHEYE_FOCAL_PER_EDGE if "FISHEYE" in model.name else _FOCAL_PER_EDGE)
    create = pycolmap.Camera.create_from_model_id if COLMAP_4 else pycolmap.Camera.create
    camera = create(1, model, focal, *size)
    camera.has_prior_focal_length = known is not None
    return camera
