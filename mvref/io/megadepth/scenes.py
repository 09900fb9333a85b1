"""One MegaDepth scene: its images with cameras and depth, and the pairs of them that overlap."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mvref.errors import InputError
from mvref.geometry.cameras import PIXEL_CENTRE, Camera, PosedCamera
from mvref.geometry.depth import DepthView
from mvref.io.images.image_set import read_image
from mvref.io.megadepth.layouts import SceneFiles, is_v1_image
from mvref.io.scene_index import read_index
from mvref.resolution import Size

CAMERA_KEYS = ("image_paths", "depth_paths", "intrinsics", "poses")
PAIR_KEYS = ("overlap_matrix", "scale_ratio_matrix", "pair_infos", "points3D_id_to_2D")
Range = tuple[float, float]
ANY_RATIO = (1.0, np.inf)


@dataclass(frozen=True)
class Frame:
    image: Path
    depth: Path
    pinhole: tuple[float, float, float, float]  # fx, fy, cx, cy as COLMAP has them; an index gives no size
    cam_from_world: np.ndarray  # (3, 4)

    def camera(self, size: Size | None = None) -> PosedCamera:
        """Its camera. Without the image's `size`, the principal point is taken to be central."""
        size = size or (round(2 * self.pinhole[2]), round(2 * self.pinhole[3]))
        return PosedCamera(Camera("PINHOLE", size, self.pinhole), self.cam_from_world)

    def load(self) -> DepthView:
        image = read_image(self.image, color=True)
        height, width = image.shape[:2]
        depth = read_depth(self.depth, (width, height))
        # MegaDepth's principal points are central. If the sizes differ, nothing says whether the image was
        # cropped or scaled, and a wrong guess would put every label off by a fraction of a pixel.
        indexed_size = self.camera().camera.size
        if indexed_size != (width, height) and is_v1_image(self.image):
            raise InputError(
                f"{self.image}: it is {width} x {height}, but its camera in the index is for "
                f"{indexed_size[0]} x {indexed_size[1]}"
            )
        return DepthView(image, depth, self.camera((width, height)))


@dataclass
class DepthScene:
    """A scene's frames, keyed by the image's path as the index gives it."""

    name: str
    frames: dict[str, Frame] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)  # the absent file of each frame left out
    pairs: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))  # positions in `frames`
    observations: dict[str, dict[int, Any]] = field(default_factory=dict)  # 3D point id to COLMAP pixels
    unchecked_ratios: Range = ANY_RATIO  # the scale ratios that were asked for, if the index lists none

    def allows_scale(self, jacobian: np.ndarray) -> bool:
        """Whether a point's change of scale is in that range."""
        (low, high), area = self.unchecked_ratios, abs(np.linalg.det(jacobian))
        return bool(area > 0 and low**2 <= max(area, 1 / area) <= high**2)

    def pair_keys(self, pair: np.ndarray) -> tuple[str, str]:
        keys = list(self.frames)
        return keys[pair[0]], keys[pair[1]]

    def groups(self, views: int, count: int, rng: np.random.Generator) -> list[list[Frame]]:
        """Groups of a random frame and up to `views` - 1 that overlap it."""
        frames, (firsts, seconds), groups = list(self.frames.values()), self.pairs.T, []
        for first in np.resize(rng.permutation(np.unique(firsts)), count if len(firsts) else 0):
            others = seconds[slice(*np.searchsorted(firsts, (first, first + 1)))]  # the pairs are sorted
            groups.append([frames[number] for number in (first, *rng.permutation(others)[: views - 1])])
        return groups

    def shared_points(self, key0: str, key1: str) -> tuple[np.ndarray, np.ndarray] | None:
        """Both images' observations of the 3D points they share; None if the index lists none."""
        if key0 not in self.observations or key1 not in self.observations:
            return None
        seen0, seen1 = self.observations[key0], self.observations[key1]
        ids = sorted(seen0.keys() & seen1.keys())
        points = np.array([(seen0[point], seen1[point]) for point in ids], float).reshape(-1, 2, 2)
        return points[:, 0] - PIXEL_CENTRE, points[:, 1] - PIXEL_CENTRE


def read_scene(
    root: Path,
    name: str,
    indices: Sequence[Path],
    min_overlap: float | None = None,
    max_overlap: float = 1.0,
    scale_ratios: Range = ANY_RATIO,
) -> DepthScene:
    """The frames that are present. Pairs and observations are slow to read, and need `min_overlap`."""
    scene, files = DepthScene(name), SceneFiles(root, name)
    for path in indices:
        index = read_index(path, CAMERA_KEYS if min_overlap is None else CAMERA_KEYS + PAIR_KEYS)
        try:
            keys = _add_frames(scene, files, index)
            if min_overlap is not None:
                _add_pairs(scene, index, keys, (min_overlap, max_overlap), scale_ratios)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(f"{path}: not a MegaDepth scene index: {cause}") from error
    return scene


def read_depth(path: Path, size: Size) -> np.ndarray:
    """(H, W) float32 with 0 for unknown, from MegaDepth's HDF5 files. `size` is that of its image."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            shape = file["depth"].shape
            depth = np.asarray(file["depth"], np.float32) if shape == size[::-1] else None
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise InputError(f"{path}: cannot read a dataset named depth from it: {error}") from error
    if depth is None or min(shape) < 2:
        raise InputError(f"{path}: its depth has the shape {shape}, but its image has {size[::-1]}")
    depth[~np.isfinite(depth)] = 0
    if depth.min() < 0 or (depth.min() == 0 and np.isin(depth[::4, ::4], (0, 1, 2, 255)).all()):
        raise InputError(f"{path}: it holds no depth, or only MegaDepth's mask of foreground and background")
    return depth


def _add_frames(scene: DepthScene, files: SceneFiles, index: dict[str, Any]) -> list[str | None]:
    """Add an index's frames to the scene. Returns the key of each entry."""
    keys: list[str | None] = []
    for entry in zip(*(index[key] for key in CAMERA_KEYS), strict=True):
        if any(value is None for value in entry):
            keys.append(None)
            continue
        key, listed_depth = (text.decode() if isinstance(text, bytes) else str(text) for text in entry[:2])
        keys.append(key)
        if key in scene.frames or key in scene.missing:
            continue
        image, depth = files.image(key, listed_depth), files.depth(key, listed_depth)
        if image and depth:
            (fx, _, cx), (_, fy, cy), _ = np.asarray(entry[2], float).reshape(3, 3).tolist()
            cam_from_world = np.array(entry[3], float).reshape(4, 4)[:3]
            scene.frames[key] = Frame(image, depth, (fx, fy, cx, cy), cam_from_world)
        else:
            scene.missing[key] = listed_depth if image else key
    return keys


def _add_pairs(
    scene: DepthScene, index: dict[str, Any], keys: list[str | None], overlaps: Range, ratios: Range
) -> None:
    low, high = overlaps
    if "pair_infos" in index:
        listed = np.array([info[0] for info in index["pair_infos"] if low <= info[1] <= high], int)
        entries = np.vstack([listed.reshape(-1, 2), listed.reshape(-1, 2)[:, ::-1]])
    else:
        overlap = np.asarray(index["overlap_matrix"], float)
        entries = np.argwhere((overlap >= low) & (overlap <= high) & (overlap > 0))
    if "scale_ratio_matrix" not in index:
        scene.unchecked_ratios = ratios
    elif ratios != ANY_RATIO:
        ratio = np.asarray(index["scale_ratio_matrix"], float)[*entries.T]
        entries = entries[(ratio >= ratios[0]) & (ratio <= ratios[1])]
    position: dict[str | None, int] = {key: number for number, key in enumerate(scene.frames)}
    pairs = np.array([position.get(key, -1) for key in keys], int)[entries]
    pairs = pairs[(pairs >= 0).all(1) & (pairs[:, 0] != pairs[:, 1])]
    scene.pairs = np.unique(np.vstack([scene.pairs, pairs]), axis=0)
    for key, seen in zip(keys, index.get("points3D_id_to_2D", ()), strict=False):
        if key is not None and isinstance(seen, dict) and seen:
            scene.observations[key] = seen
