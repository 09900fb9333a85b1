"""The one layout that Inria's 3DGS, gsplat, nerfstudio, Brush, OpenSplat and instant-ngp all accept.

images/           upright pinhole views, with flat ASCII names: gsplat and Inria's reader drop folders
images_4/ ...     reduced copies, where a trainer's default command reads those
masks/ ...        only if there are masks. They are also the photos' alpha, which is all that Inria's reads
sparse/0/         binary and PINHOLE. The principal point is central, as Inria's trainer assumes
transforms.json   the same cameras in the same world, because Brush mixes the two
depths/ ...       those that came with the photos, or that stereo finds
points.ply        the model's points, for transforms.json
"""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from itertools import count
from pathlib import Path, PurePosixPath

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import PIXEL_CENTRE, Camera, PosedCamera
from mvref.io.colmap.model import build_model, records_of, write_model
from mvref.io.colmap.model_records import ImageRecord, ModelRecords, pose_numbers
from mvref.io.depth_maps import list_depth_maps
from mvref.io.images.image_set import ImageSet
from mvref.io.ply import write_points
from mvref.io.scene import name_some
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.export.depths import GivenDepths, add_stereo
from mvref.photogrammetry.export.photos import PhotoWriter, reductions, upright_rotation
from mvref.photogrammetry.export.straightening import Straightening
from mvref.photogrammetry.export.views import View, views_of
from mvref.photogrammetry.formats.attachments import Attachments
from mvref.photogrammetry.formats.motion import Motions
from mvref.photogrammetry.formats.parsing import Json
from mvref.photogrammetry.formats.transforms import DATASET_VERSION, SPLIT_KEYS, transforms_text
from mvref.photogrammetry.geometry.world import World, scene_extent
from mvref.photogrammetry.options import DatasetOptions
from mvref.threads import Threads

_LONGEST_EDGE = 32_000  # OpenCV resamples nothing larger
_LONGEST_STEM = 200
_GREY = 128
_ON_EARTH = 1e5  # from the origin, in the model's unit: further coordinates are Earth-centred or projected
_NO_PLACE = (
    "The dataset does not record the model's origin, which may tell the place. --keep-metadata adds it."
)
_SMALL_EDGE = 2400  # px; a quarter of less is too little to train on
_NGP_DISTANCE = 4 / 3  # from the cameras to the scene, in instant-ngp's unit cube, as its converter has it
_LINKED_POINTS, _FEWEST_LINKS = 50_000, 10  # the most points that are tried in a photo; the least it gets
_POINTS_PER_CELL, _SAME_SURFACE = 16, 1.05  # a point within this ratio of its cell's least depth is seen

Views = dict[str, tuple[View, ...]]  # by photo


def write_dataset(
    model: pycolmap.Reconstruction,
    photos: ImageSet,
    folder: Path,
    options: DatasetOptions,
    *,
    masks: Masks | None = None,
    motions: Motions | None = None,
    without: Collection[str] = (),
    world: World | None = None,
    z_up: bool = False,
    verdict: str = "unknown",
    attachments: Attachments | None = None,
) -> list[str]:
    """Fill a fresh `folder`, and return sentences that describe it.

    Images in `without` are left out, as are those with no photo. `world` is a change to make and record,
    and `z_up` says that the result is level. Of `attachments`, the depths and splits are carried over.
    """
    records, notes = records_of(model), []
    records.images = [image for image in records.images if image.name not in without]
    if absent := [image.name for image in records.images if image.name not in photos.sources]:
        notes.append(f"Left out, as they have no photo: {name_some(absent)}.")
    records.images = [image for image in records.images if image.name in photos.sources]
    if not records.images:
        raise InputError("no photo is left to export")
    views = _views(records, photos, motions or {}, masks)
    stems = _flat_stems(views)
    if renamed := [f"{name} to {stem}" for name, stem in stems.items() if stem != PurePosixPath(name).stem]:
        notes.append(f"Renamed {name_some(renamed, 3)}.")

    masks = masks if masks and any(map(masks.has, views)) else None
    has_alpha = masks is not None or any(photos.opaque(name) is not None for name in views)
    world, attachments = world or World(), attachments or Attachments()
    images = {image.name: image for image in records.images}
    depths = GivenDepths(
        {name: file for name, file in attachments.depths.items() if name in views},
        photos,
        lambda name: (views[name][0].source, _seen_points(records, images[name])),
        world.scale,
        options.skip_unreadable,
    )
    factors = reductions(view.camera.size for cuts in views.values() for view in cuts)
    folder.mkdir(parents=True, exist_ok=True)
    writer = PhotoWriter(photos, masks, depths, folder, factors, has_alpha, options.keep_metadata)
    names = list(views)  # by camera, so that lookups are used again
    pool = Threads(options.workers, options.progress)
    written = pool.map(lambda name: writer.write(name, stems[name], views[name]), names, "Writing photos")
    files = dict(zip(names, written, strict=True))

    asked, world = world, world.near_origin(_centres(records), records.points.positions)
    records = _pinhole_records(records, views, files, world)
    _link_unobserved(records)
    _fill_tracks(records)
    exported = _coloured_model(records, folder / "images")
    notes += _describe(records, views, photos) + depths.notes
    suffix = depths.suffix if depths.files else ""
    if options.depth:
        exported, suffix, lines = add_stereo(exported, folder, suffix, factors, options)
        notes += lines
    write_model(exported, folder / "sparse" / "0", rigs=False)
    cloud = folder / "points.ply" if exported.num_points3D() else None
    if cloud:
        write_points(exported, cloud, always_single=True)
    mask_files = {i.name: folder / "masks" / f"{Path(i.name).stem}.png" for i in records.images if masks}
    world_keys, remarks = _world_keys(asked, world, z_up, options.keep_metadata)
    keys = {"dataset_version": DATASET_VERSION, "verdict": verdict} | _instant_ngp_keys(records) | world_keys
    for split, listed in attachments.splits.items():
        keys[SPLIT_KEYS[split]] = [f"images/{file}" for name in listed for file in files.get(name, ())]
    path = folder / "transforms.json"
    text = transforms_text(exported, path, folder / "images", cloud=cloud, masks=mask_files, keys=keys)
    path.write_text(text, encoding="utf-8")
    if suffix:
        list_depth_maps(folder, suffix)
    return [*notes, *world.notes, *remarks, *_advise(records, masks is not None, bool(attachments.splits))]


def _world_keys(asked: World, world: World, z_up: bool, keep_place: bool) -> tuple[Json, list[str]]:
    """Keys of transforms.json, and sentences. `world` is `asked` with its origin moved near.

    nerfstudio undoes `applied_transform` when it exports, so that holds only the move of the origin.
    """
    keys = world.residual_record() | ({"georeference": dict(world.place)} if world.place else {})
    if z_up:
        keys["orientation_override"] = "none"  # or nerfstudio takes the cameras' mean up for z
    if np.linalg.norm(world.translation) > _ON_EARTH * world.scale and not (keep_place or world.place):
        return keys, [_NO_PLACE]
    if (shift := world.translation - asked.translation).any():
        keys["applied_transform"] = World(translation=shift).matrix.tolist()
    return keys | ({} if asked.is_kept else {"dataset_from_model": world.matrix.tolist()}), []


def _views(records: ModelRecords, photos: ImageSet, motions: Motions, masks: Masks | None) -> Views:
    """Each photo's views, from its camera at the photo's size."""
    sharing, views = defaultdict(list), Views()
    for image in records.images:
        camera = records.cameras[image.camera_id].resized(photos.size(image.name))
        sharing[camera, photos.exif(image.name).orientation].append(image)
    for (camera, orientation), images in sharing.items():
        rolling = {
            image.name: Straightening(camera, motions[image.name], _seen_points(records, image))
            for image in images
            if image.name in motions
        }
        try:
            cuts = views_of(camera, masks.hidden.get(images[0].name, ()) if masks else ())
            upright = upright_rotation(orientation)
            shared = tuple(view.with_room_for(rolling.values()).rolled(upright) for view in cuts)
            if max(*camera.size, *shared[0].camera.size) > _LONGEST_EDGE:
                raise ValueError(f"an edge is longer than {_LONGEST_EDGE:,} px")
        except ValueError as error:
            raise InputError(f"cannot undistort {images[0].name}: {error}") from error
        views |= {image.name: shared for image in images}
        views |= {name: tuple(replace(v, straightening=rolling[name]) for v in shared) for name in rolling}
    return views


def _seen_points(records: ModelRecords, image: ImageRecord) -> np.ndarray:
    """In the camera's frame."""
    camera, points = _posed(records, image), records.points
    if (image.point_ids >= 0).any():
        return camera.to_camera(points.observed_by(image))
    positions = points.positions[:: len(points.ids) // _LINKED_POINTS + 1]
    return camera.to_camera(positions[_unhidden(camera, positions)[0]])


def _flat_stems(views: Views) -> dict[str, str]:
    """Each photo's new name, unique also where case is ignored. It has no dots: Inria's reader cuts there.

    The folders of an absolute name stay behind, since they may name the user.
    """
    stems, taken = {}, set[str]()
    for name in sorted(views):
        relative = re.sub(r"^([A-Za-z]:)?(\.\.)?[/\\](.*[/\\])?", "", name)
        letters = unicodedata.normalize("NFKD", os.path.splitext(relative)[0])  # noqa: PTH122
        letters = "".join(letter for letter in letters if not unicodedata.combining(letter))
        base = re.sub(r"[^A-Za-z0-9_-]+", "_", letters.lstrip("./\\"))[-_LONGEST_STEM:] or "photo"
        stem, number = base, 1
        while taken & (wanted := {(stem + view.suffix).lower() for view in views[name]}):
            number += 1
            stem = f"{base}_{number}"
        taken |= wanted
        stems[name] = stem
    return stems


def _centres(records: ModelRecords) -> np.ndarray:
    return np.array([_posed(records, image).centre for image in records.images])


def _posed(records: ModelRecords, image: ImageRecord) -> PosedCamera:
    return PosedCamera(records.cameras[image.camera_id], image.cam_from_world)


def _pinhole_records(
    records: ModelRecords, views: Views, files: dict[str, list[str]], world: World
) -> ModelRecords:
    """The model of the views, without rigs, which no trainer reads. Observations move with the pixels."""
    camera_ids: dict[Camera, int] = {}
    images, spare_ids = [], count(max(image.image_id for image in records.images) + 1)
    for image in records.images:
        size = views[image.name][0].source.size
        given = records.cameras[image.camera_id].resize_pixels(image.pixels - PIXEL_CENTRE, size)
        for view, file in zip(views[image.name], files[image.name], strict=True):
            pixels = np.nan_to_num(view.from_source(given) + PIXEL_CENTRE, nan=-1)
            inside = ((pixels >= 0) & (pixels <= view.camera.size)).all(axis=1)
            point_ids, rows = np.where(inside, image.point_ids, -1), inside | (not view.suffix)
            pose = image.pose  # as it was spelt, unless it changes
            if not (world.is_kept and (view.rotation == np.eye(3)).all()):
                pose = pose_numbers(view.rotation @ world.move_pose(image.cam_from_world))
            image_id = next(spare_ids) if view.suffix else image.image_id
            camera_id = camera_ids.setdefault(view.camera, len(camera_ids) + 1)
            images.append(ImageRecord(image_id, file, camera_id, pose, pixels[rows], point_ids[rows]))
    records.points.positions = world.move(records.points.positions)
    return ModelRecords({number: camera for camera, number in camera_ids.items()}, images, records.points)


def _link_unobserved(records: ModelRecords) -> None:
    """Give each photo that observes no point some that it shows: gsplat's depth loss fails without.

    As far as there are enough, a point goes to one photo only. A projection is no measurement, and two of
    them would pass for evidence that the cameras are exact.
    """
    points, bare = records.points, [image for image in records.images if (image.point_ids < 0).all()]
    if not bare or not len(points.ids):
        return
    tried = np.random.default_rng(0).permutation(len(points.ids))[:_LINKED_POINTS]
    is_free = ~np.isin(points.ids[tried], np.concatenate([image.point_ids for image in records.images]))
    for image in bare:
        seen, pixels = _unhidden(_posed(records, image), points.positions[tried])
        wanted = max(_FEWEST_LINKS, min(len(tried) // len(bare), is_free[seen].sum()))
        chosen = np.argsort(~is_free[seen], kind="stable")[:wanted]
        is_free[seen[chosen]] = False
        image.pixels = np.concatenate([image.pixels, pixels[chosen] + PIXEL_CENTRE])
        image.point_ids = np.concatenate([image.point_ids, points.ids[tried[seen[chosen]]]])


def _fill_tracks(records: ModelRecords) -> None:
    """Make the points' tracks those that the images list."""
    points, order = records.points, np.argsort(records.points.ids)
    ids = np.concatenate([image.point_ids for image in records.images])
    places = [np.c_[np.full(len(i.pixels), i.image_id), : len(i.pixels)] for i in records.images]
    rows = order[np.searchsorted(points.ids, ids[ids >= 0], sorter=order)]
    points.tracks = np.concatenate(places).astype(np.int64)[ids >= 0][np.argsort(rows, kind="stable")]
    points.track_lengths = np.bincount(rows, minlength=len(points.ids))


def _unhidden(camera: PosedCamera, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and pixels of the points that are about the nearest in their cell of the photo."""
    local = camera.to_camera(positions)
    pixels = camera.camera.project(local)
    rows = np.flatnonzero(camera.camera.shows(pixels))
    side = int(np.sqrt(len(rows) / _POINTS_PER_CELL)) + 1
    cells = (pixels[rows] / camera.camera.size * side).astype(int) @ (1, side)
    nearest, depths = np.full(side * side, np.inf), camera.camera.depths(local[rows])
    np.minimum.at(nearest, cells, depths)
    rows = rows[depths <= _SAME_SURFACE * nearest[cells]]
    return rows, pixels[rows]


def _coloured_model(records: ModelRecords, photos: Path) -> pycolmap.Reconstruction:
    model = build_model(records)
    if model.num_points3D() and not records.points.colours.any():
        model.extract_colors_for_all_images(str(photos))
        for point in model.points3D.values():
            if not point.track.length():
                point.color = np.full(3, _GREY, np.uint8)
    model.update_point_3d_errors()
    return model


def _instant_ngp_keys(records: ModelRecords) -> dict[str, object]:
    """It alone does not fit the scene into its cube, and by default leaves out what is outside that."""
    centres, points = _centres(records), records.points.positions
    middle, distance = scene_extent(centres, points)
    scale = _NGP_DISTANCE / distance
    reach = scale * np.quantile(np.abs(np.vstack([centres, points]) - middle).max(axis=1), 0.99)
    cubes = 2 ** int(np.ceil(np.log2(np.clip(2 * reach, 16, 128))))
    return {"aabb_scale": cubes, "scale": scale, "offset": (0.5 - scale * middle).tolist()}


def _describe(records: ModelRecords, views: Views, photos: ImageSet) -> list[str]:
    lines = [f"The dataset has {len(records.images):,} photos and {len(records.points.ids):,} points."]
    if cut := [len(cuts) for cuts in views.values() if cuts[0].suffix]:
        lines.append(
            f"Cut {len(cut):,} photos that are too wide for a pinhole camera into {sum(cut):,} views."
        )
    orientations = [photos.exif(name).orientation for name in views]
    as_stored = (view.rolled(view.rotation.T) for view, *_ in views.values() if not view.suffix)
    if changed := [view for view in as_stored if not view.changes_nothing]:
        old, new = changed[0].source.size, changed[0].camera.size
        sizes = "" if old == new else ", the first from {} x {} to {} x {}".format(*old, *new)
        lines.append(
            f"Resampled {len(changed):,} photos to remove distortion and centre the principal point{sizes}."
        )
    if straightened := sum(cuts[0].straightening is not None for cuts in views.values()):
        lines.append(f"Straightened {straightened:,} photos, which had a rolling shutter.")
    if rotated := sum(orientation > 2 for orientation in orientations):
        lines.append(f"Turned {rotated:,} photos upright, as their EXIF says, and their cameras with them.")
    if mirrored := sum(orientation in (2, 4, 5, 7) for orientation in orientations):
        lines.append(f"Did not mirror {mirrored:,} photos as their EXIF asks: no camera would fit them then.")
    return lines


def _advise(records: ModelRecords, has_masks: bool, has_splits: bool) -> list[str]:
    """Where a trainer's default command falls short."""
    lines = []
    if not len(records.points.ids):
        lines.append("Without points, only nerfstudio, Brush and instant-ngp can start.")
    elif blind := [image.name for image in records.images if (image.point_ids < 0).all()]:
        lines.append(f"gsplat's --depth_loss fails on photos that show no point: {name_some(blind)}.")
    if max(max(camera.size) for camera in records.cameras.values()) < _SMALL_EDGE:
        lines.append("gsplat trains at a quarter of the photos' size unless you add --data_factor 1.")
    if has_masks:
        lines.append("gsplat and OpenSplat cannot use masks, and instant-ngp takes them for empty space.")
    if has_splits:
        lines.append("Only nerfstudio reads the split. The other trainers also train on its test photos.")
    return lines
