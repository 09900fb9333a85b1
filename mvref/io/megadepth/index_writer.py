"""Writing a scene in D2-Net's form, which glue-factory reads too. Its index's pixels are COLMAP's."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from scipy import sparse

from mvref.geometry.cameras import PIXEL_CENTRE, PosedCamera
from mvref.io.outputs.atomic import atomic_output


class IndexEntry(NamedTuple):
    """One registered image. Paths are from the dataset's root."""

    image: str
    depth: str | None  # None if it has no usable depth map
    camera: PosedCamera
    point_ids: np.ndarray  # (N,) distinct
    pixels: np.ndarray  # (N, 2)
    world: np.ndarray  # (N, 3) the points that it observes there


def write_index(path: Path, entries: Sequence[IndexEntry]) -> None:
    usable = np.array([entry.depth is not None for entry in entries])
    cameras = [entry.camera for entry in entries]
    scales = [e.camera.to_camera(e.world)[:, 2] / e.camera.camera.focal_length for e in entries]
    overlap, ratio = _overlaps(entries, scales)
    unknown = ~np.outer(usable, usable) | np.eye(len(entries), dtype=bool)
    axes = np.array([camera.rotation[2] for camera in cameras]) * usable[:, None]
    ids = [entry.point_ids.tolist() for entry in entries]

    def by_id(values: list[np.ndarray]) -> np.ndarray:
        return np.array([dict(zip(a, b.tolist(), strict=False)) for a, b in zip(ids, values, strict=True)])

    columns: dict[str, Any] = {
        "image_paths": _objects([entry.image for entry in entries], usable),
        "depth_paths": _objects([entry.depth for entry in entries], usable),
        "intrinsics": _objects([posed.camera.to_colmap().calibration_matrix() for posed in cameras], usable),
        "poses": _objects([np.vstack([posed.cam_from_world, [0, 0, 0, 1]]) for posed in cameras], usable),
        "overlap_matrix": np.where(unknown, -1.0, overlap),
        "scale_ratio_matrix": np.where(unknown, -1.0, ratio),
        "angles": np.degrees(np.arccos(np.clip(axes @ axes.T, -1, 1))),
        "n_points3D": np.array(list(map(len, ids))),
        "points3D_id_to_2D": by_id([entry.pixels + PIXEL_CENTRE for entry in entries]),
        "points3D_id_to_ndepth": by_id([s if ok else s[:0] for s, ok in zip(scales, usable, strict=True)]),
    }
    np.savez(packed := io.BytesIO(), **columns)
    _write(path, packed)


def write_depth(path: Path, depth: np.ndarray) -> None:
    with h5py.File(packed := io.BytesIO(), "w") as file:
        file.create_dataset("depth", data=depth, compression="gzip", compression_opts=1)
    _write(path, packed)


def _write(path: Path, packed: io.BytesIO) -> None:
    """Files are packed in memory, because HDF5 and NumPy's archives do not fail cleanly on a full disk."""
    with atomic_output(path) as draft:
        draft.write_bytes(packed.getbuffer())


def _overlaps(entries: Sequence[IndexEntry], scales: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For images i and j: the share of i's points that j sees, and the least ratio of a point's scales."""
    count = len(entries)
    _, points = np.unique(np.concatenate([entry.point_ids for entry in entries]), return_inverse=True)
    starts = np.cumsum([0, *map(len, scales)])
    shape = count, points.max(initial=0) + 1
    tracks = sparse.csr_array((np.abs(np.concatenate(scales)) + 1e-12, points, starts), shape).T.tocsr()
    overlap, gap = np.zeros((count, count)), np.full((count, count), np.inf)
    for image, scale in enumerate(scales):
        seen = tracks[points[starts[image] : starts[image + 1]]].tocoo()
        overlap[image] = np.bincount(seen.col, minlength=count) / max(len(scale), 1)
        np.minimum.at(gap[image], seen.col, np.abs(np.log(seen.data / (np.abs(scale[seen.row]) + 1e-12))))
    return overlap, np.where(overlap > 0, np.exp(gap), -1.0)


def _objects(values: Sequence[Any], keep: np.ndarray) -> np.ndarray:
    return np.fromiter((value if ok else None for value, ok in zip(values, keep, strict=True)), object)
