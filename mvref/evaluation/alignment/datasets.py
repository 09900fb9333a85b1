"""Finding the pairs of every kind of data that has a truth for single matches."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.evaluation.alignment import rendered
from mvref.evaluation.alignment.pairs import TruePair
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.layouts import subfolders
from mvref.evaluation.datasets.sequences import find_sequences, read_sequence
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.depth import DepthTest, DepthView, transfer
from mvref.io.colmap.model import posed_cameras
from mvref.io.images.image_set import ImageSet, find_image, list_images, read_image
from mvref.io.megadepth.layouts import find_indices
from mvref.io.megadepth.scenes import read_scene
from mvref.io.outputs.cache import digest
from mvref.photogrammetry.formats.transforms import Transforms

LAYOUT = """\
    <group>/NAME.0.jpg, NAME.1.jpg, NAME.npy      rows of x0, y0, x1, y1 and the true x1, y1
or <sequence>/1.ppm ... 6.ppm, H_1_2 ... H_1_6    as in HPatches
or <scene>/transforms.json                        as `mvref export --depth` writes it
or MegaDepth, in any layout that training reads.
Or leave data_root out, and the task renders its own pairs."""
RENDERED_PAIRS = 8  # of each kind
DRAWN_PAIRS = 20  # of each scene with depth
_LEAST_OVERLAP = 0.1
_MOST_DEGREES = 60  # between the rays of a pair of an export

Pairs = Iterator[TruePair]  # a bad pair fails alone, under its name
Group = Callable[[Context, int | None], Pairs]  # given the most pairs that are wanted, or None for its usual


def find_groups(root: Path | None) -> dict[str, Group]:
    """The kinds of difficulty, the sequences or the scenes in `root`; without it, those that are rendered."""
    if root is None:
        return {kind: partial(_rendered, kind) for kind in rendered.KINDS}
    groups: dict[str, Group] = {one.name: partial(_listed, one) for one in _holding(root, _match_files)}
    exports = _holding(root, lambda folder: (folder / "transforms.json").is_file())
    groups |= {one.name: partial(_exported, one) for one in exports}
    groups |= {one.name: partial(_sequence, one) for one in find_sequences(root) if one.name not in groups}
    try:
        indices = {} if groups else find_indices(root)
    except InputError as error:
        raise InputError(f"{str(error).splitlines()[0]} This task reads:\n{LAYOUT}") from error
    return groups | {name: partial(_megadepth, root, name, files) for name, files in indices.items()}


def has_matches(root: Path | None) -> bool:
    """Whether the data brings its matches, so that no feature or matcher runs."""
    return root is None or bool(_holding(root, _match_files))


def _holding(root: Path, test: Callable[[Path], object]) -> list[Path]:
    return [root] if test(root) else [folder for folder in subfolders(root) if test(folder)]


def _match_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("[!.]*.npy")) if any(folder.glob("*.[01].*")) else []


def _rendered(kind: str, context: Context, most: int | None) -> Pairs:
    for number in range(most or RENDERED_PAIRS):
        render = partial(lambda number: rendered.benchmark_pair(kind, number).arrays(), number)
        arrays = context.cache.arrays("alignment", digest(rendered.VERSION, kind, number), render)
        yield TruePair(f"{kind}/{number}", kind, **arrays)


def _listed(folder: Path, context: Context, most: int | None) -> Pairs:
    photos = {name.rpartition(".")[0]: folder / name for name in list_images(folder)}
    for path in _match_files(folder)[:most]:
        with context.failing(name := f"{folder.name}/{path.stem}"):
            try:
                rows = np.asarray(np.load(path, allow_pickle=False), float)
            except (OSError, ValueError, TypeError, EOFError) as error:
                raise InputError(f"{path}: not an array of numbers: {error}") from error
            if rows.ndim != 2 or rows.shape[1] != 6 or not np.isfinite(rows[:, :4]).all():
                raise InputError(f"{path}: expected rows of finite x0, y0, x1, y1, and the true x1, y1")
            stems = [f"{path.stem}.{side}" for side in (0, 1)]
            images = [read_image(photos.get(stem, folder / f"{stem}.jpg"), color=True) for stem in stems]
            yield TruePair.from_truth(name, folder.name, images, [rows[:, :2], rows[:, 2:4]], rows[:, 4:])


def _sequence(folder: Path, context: Context, most: int | None) -> Pairs:
    sequence = read_sequence(folder)
    for other, homography in islice(sequence.homographies.items(), most):
        with context.failing(name := f"{folder.name}/1-{other}"):
            points = _match(context, folder, {key: sequence.images.sources[key] for key in ("1", other)})
            images = [sequence.images.read(key, color=True) for key in ("1", other)]
            mapped = points[0] @ homography[:, :2].T + homography[:, 2]
            yield TruePair.from_truth(name, folder.name, images, points, mapped[:, :2] / mapped[:, 2:])


def _megadepth(root: Path, group: str, indices: list[Path], context: Context, most: int | None) -> Pairs:
    scene = read_scene(root, group, indices, _LEAST_OVERLAP)
    pairs = np.random.default_rng(context.seed).permutation(np.unique(np.sort(scene.pairs), axis=0))
    for keys in map(scene.pair_keys, pairs[: most or DRAWN_PAIRS]):
        with context.failing(name := f"{group}/{' and '.join(Path(key).name for key in keys)}"):
            points = _match(context, root, {key: scene.frames[key].image for key in keys})
            yield TruePair.from_depth(name, group, [scene.frames[key].load() for key in keys], points)


def _exported(folder: Path, context: Context, most: int | None) -> Pairs:
    """Photos in a random order, each with a random one that sees enough of its depth map."""
    source = Transforms(folder / "transforms.json")
    cameras, depths = posed_cameras(source.model), source.attachments.depths
    if len(depths) < 2:
        raise InputError(f"{source.path} names fewer than two depth maps; `mvref export --depth` makes them")

    def view(name: str) -> DepthView:
        image, depth = read_image(find_image(source.folder, name), color=True), depths[name].read()
        sizes = cameras[name].camera.size, image.shape[1::-1], depth.shape[::-1]
        if sizes[0] != sizes[1] or np.ptp(np.log(np.divide(sizes[2], sizes[1]))) > 0.02:
            raise InputError("{}: the sizes do not fit: camera {}, image {}, depth {}".format(name, *sizes))
        if sizes[2] != sizes[1]:  # inverse depth is linear on a plane
            depth = np.nan_to_num(1 / cv2.resize(1 / np.where(depth > 0, depth, np.nan), sizes[1]))
        return DepthView(image, depth, cameras[name])

    rng, taken = np.random.default_rng(context.seed), set[frozenset[str]]()
    for name in rng.permutation(list(depths))[: most or DRAWN_PAIRS].tolist():
        others = [n for n in rng.permutation(list(depths)).tolist() if {name, n} not in [*taken, {name}]]
        with context.failing(f"{folder.name}/{name}"):
            if other := _partner(first := view(name), {one: cameras[one] for one in others}, view):
                taken.add(frozenset((name, other)))
                points = _match(context, folder, {n: find_image(source.folder, n) for n in (name, other)})
                title = f"{folder.name}/{Path(name).name} and {Path(other).name}"
                yield TruePair.from_depth(title, folder.name, [first, view(other)], points)


def _partner(first: DepthView, cameras: dict[str, PosedCamera], view: Callable) -> str | None:
    """The first camera whose depth confirms an overlap. Failing that, one that should, to be refused."""
    pixels = np.argwhere(first.depth[::16, ::16] > 0)[:, ::-1] * 16.0
    world, unconfirmed = first.lift(pixels), None
    for name, posed in cameras.items():
        ray0, ray1 = world - first.camera.centre, world - posed.centre
        cosines = (ray0 * ray1).sum(axis=1) / np.linalg.norm(ray0, axis=1) / np.linalg.norm(ray1, axis=1)
        faced = posed.camera.shows(posed.project(world)) & (cosines > np.cos(np.radians(_MOST_DEGREES)))
        if faced.sum() > 3 * _LEAST_OVERLAP * len(pixels):
            with suppress(InputError):  # it is refused when it is drawn
                if transfer(first, view(name), pixels, DepthTest(0.02, True))[1].mean() > _LEAST_OVERLAP:
                    return name
            unconfirmed = unconfirmed or name
    return unconfirmed


def _match(context: Context, folder: Path, photos: Mapping[str, Any]) -> list[np.ndarray]:
    """Both sides of the matches of two photos, with no ratio or similarity test."""
    first, second = photos
    found = context.correspond(ImageSet(photos), folder, [(first, second)], filtered=False)
    return [points.astype(float) for points in found.points((first, second))]
