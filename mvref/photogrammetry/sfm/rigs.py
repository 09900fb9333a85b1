"""Rigs: each folder is a camera, and photos of one name were taken together.

COLMAP's mapper needs the cameras' poses in the rig. They come from a first mapping without it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import PosedCamera
from mvref.io.colmap.model import posed_cameras
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.sfm.options import ReconstructOptions

Rig = dict[str, pycolmap.Rigid3d]  # cam_from_rig by folder, the reference camera first

_SAME_ROTATION = np.radians(5)
_SHARED_NAMES = 0.8  # of the photos, in folders that look like a rig's


def _split(name: str) -> tuple[str, str]:
    """A photo's folder, with its slash, and its frame."""
    folder, slash, frame = name.rpartition("/")
    return folder + slash, frame


def _shared_names(names: Iterable[str]) -> int:
    """How many photos have the name of one in another folder."""
    return sum(count for count in Counter(_split(name)[1] for name in names).values() if count > 1)


def hint(photos: ImageSet, options: ReconstructOptions) -> str | None:
    """A sentence that suggests `--camera rig`, if the folders look like a rig's."""
    if options.camera == "rig" or _shared_names(photos.sources) < max(6, _SHARED_NAMES * len(photos.sources)):
        return None
    return "The folders hold photos of the same names. If those were taken together, add --camera rig."


def check_layout(names: Sequence[str]) -> None:
    """Refuse photos that are not laid out as a rig's."""
    folders = sorted({_split(name)[0] for name in names})
    is_nested = any(inner.startswith(outer) for outer, inner in pairwise(folders))
    if is_nested or not _shared_names(names):
        raise InputError(
            "--camera rig needs a folder for each camera, side by side, in which the photos that were taken "
            "together have one name, such as left/001.jpg and right/001.jpg"
        )


def calibrate(models: Sequence[pycolmap.Reconstruction]) -> Rig:
    """The rig that most frames of these models agree on. A camera that none of them places is left out."""
    paths: dict[str, dict[int, dict[str, PosedCamera]]] = defaultdict(lambda: defaultdict(dict))
    for number, model in enumerate(models):
        for name, camera in posed_cameras(model).items():
            paths[_split(name)[0]][number][_split(name)[1]] = camera
    reference = max(sorted(paths), key=lambda folder: max(map(len, paths[folder].values())))
    rig = {reference: pycolmap.Rigid3d()}
    for folder in sorted(paths.keys() - {reference}):
        (first, ours), (second, theirs) = max(
            product(paths[reference].items(), paths[folder].items()),
            key=lambda both: len(both[0][1].keys() & both[1][1].keys()),
        )
        frames = [(ours[frame], theirs[frame]) for frame in sorted(ours.keys() & theirs.keys())]
        pose = _from_poses(frames) if frames and first == second else None
        if pose is None and len(frames) > 3 and (pose := _from_motions(frames)) is None:
            raise InputError(
                f"{folder} and {reference} are no rig: their photos of one name were not taken together, or "
                "the cameras moved against each other. Leave out --camera rig"
            )
        rig |= {} if pose is None else {folder: pose}
    return rig


def _from_poses(frames: Sequence[tuple[PosedCamera, PosedCamera]]) -> pycolmap.Rigid3d | None:
    """The second camera from the first, if most frames of one model agree on it."""
    rotations = Rotation.from_matrix([second.rotation @ first.rotation.T for first, second in frames])
    tried = rotations[:: len(frames) // 50 + 1]
    agree = max(((rotations * one.inv()).magnitude() < _SAME_ROTATION for one in tried), key=np.sum)
    if agree.mean() <= 0.5:
        return None
    offsets = np.array([second.to_camera(first.centre) for first, second in frames])[agree]
    offset = np.median(offsets, axis=0)
    # The mapper takes its scale from a rig's baseline, so one that is only noise has to be zero.
    is_clear = np.linalg.norm(offset) > 3 * np.median(np.linalg.norm(offsets - offset, axis=1))
    return pycolmap.Rigid3d(pycolmap.Rotation3d(rotations[agree].mean().as_quat()), offset * is_clear)


def _from_motions(frames: Sequence[tuple[PosedCamera, PosedCamera]]) -> pycolmap.Rigid3d | None:
    """The same for cameras that share no view, by hand-eye calibration, as if they had one centre."""

    def motions(path: Sequence[PosedCamera]) -> np.ndarray:
        """(steps, 2, 3): the rotation vector and the direction of each step, in the camera's frame."""
        steps = list(pairwise(path))
        axes = Rotation.from_matrix([a.rotation @ b.rotation.T for a, b in steps]).as_rotvec()
        ways = np.array([a.to_camera(b.centre) for a, b in steps])
        # A direction counts for less, since the cameras' offset changes it.
        return np.stack([axes, 0.05 * ways / (np.linalg.norm(ways, axis=1, keepdims=True) + 1e-12)], axis=1)

    first, second = (motions(path).reshape(-1, 3) for path in zip(*frames, strict=True))
    errors = np.ones(len(first))
    for _ in range(5):
        rotation = Rotation.align_vectors(second, first, 1 / (errors + 1e-3))[0]
        errors = np.linalg.norm(rotation.apply(first) - second, axis=1)
    if np.median(errors[::2]) > 0.25 * np.median(np.linalg.norm(first[::2], axis=1)) + np.radians(0.2):
        return None
    return pycolmap.Rigid3d(pycolmap.Rotation3d(rotation.as_quat()), np.zeros(3))


def write(database: Path, rig: Rig, model: pycolmap.Reconstruction | None = None) -> None:
    """Group the photos of a database, and of its model, into this rig's frames. A folder has one camera."""
    cameras = [
        pycolmap.RigConfigCamera(
            image_prefix=folder, ref_sensor=not place, cam_from_rig=pose if place else None
        )
        for place, (folder, pose) in enumerate(rig.items())
    ]
    with pycolmap.Database.open(database) as opened:
        pycolmap.apply_rig_config([pycolmap.RigConfig(cameras=cameras)], opened, model)  # type: ignore[arg-type]
