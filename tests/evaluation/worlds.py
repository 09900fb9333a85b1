"""Rendered datasets with exact truth, in the benchmarks' layouts, and a way to evaluate them."""

from functools import cache

import cv2
import numpy as np
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf
from PIL import Image
from scipy.spatial.transform import Rotation

import mvref.evaluation.main  # noqa: F401  (registers the refine options)
from mvref.evaluation.job import evaluate
from mvref.geometry.rendering.scenes import procedural_textures, render_scene

SIZE = (400, 300)
METRES = 0.4  # in a unit of the renderer: the wall is 2 m away, where a pixel is 5 mm


def configured(*overrides):
    with initialize_config_module("mvref.conf", version_base="1.3"):
        return OmegaConf.to_container(compose("evaluate", list(overrides)), resolve=True)


def quick(root, cache_dir):
    return [f"data_root='{root}'", f"cache_dir='{cache_dir}'", "threads=1", "refine.aligner=affine"]


def run(task, root, folder, *overrides):
    config = configured(f"task={task}", *quick(root, folder / "cache"), "refine.progress=false", *overrides)
    return evaluate(config, folder / "run")


def rows(outcome, table):
    return {(row.dataset, row.variant): row.metrics for row in outcome.rows if row.table == table}


@cache
def texture():
    return procedural_textures(np.random.default_rng(1), 1, 384)[0]


@cache
def views():
    rng = np.random.default_rng(3)
    return render_scene(procedural_textures(rng), rng, views=7, size=SIZE, plates=4, viewpoint=0.7, light=0.3)


def pose(view):
    return np.column_stack([view.cam_from_world[:3, :3], METRES * view.cam_from_world[:3, 3]])


def unproject(view, pixels, depth):
    """Points in the camera's frame, in metres."""
    rays = np.column_stack([pixels, np.ones(len(pixels))]) @ np.linalg.inv(view.intrinsics).T
    return METRES * rays * depth[:, None]


def write_eth3d(folder, count=7, scan=True):
    cameras, images = [], []
    for number, view in enumerate(views()[:count]):
        name = f"dslr_images_undistorted/DSC_{number:04d}.png"
        (folder / "images" / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(view.image).save(folder / "images" / name)
        (fx, _, cx), (_, fy, cy), _ = view.intrinsics
        cameras.append(f"{number} PINHOLE {SIZE[0]} {SIZE[1]} {fx} {fy} {cx + 0.5} {cy + 0.5}\n")
        quaternion = Rotation.from_matrix(pose(view)[:, :3]).as_quat()[[3, 0, 1, 2]]
        images.append(
            f"{number + 1} {' '.join(map(str, [*quaternion, *pose(view)[:, 3]]))} {number} {name}\n\n"
        )
    (calibration := folder / "dslr_calibration_undistorted").mkdir()
    (calibration / "cameras.txt").write_text("# Camera list\n" + "".join(cameras))
    (calibration / "images.txt").write_text("# Image list\n" + "".join(reversed(images)))
    if scan:
        write_scans(folder / "dslr_scan_eval", [simulated_scan(view) for view in views()[:2]])
    return folder


def simulated_scan(view):
    """A scanner in the camera's place, with a beam through each pixel."""
    pixels = np.indices(SIZE[::-1]).reshape(2, -1)[::-1].T
    return unproject(view, pixels, view.depth.ravel()), np.linalg.inv(np.vstack([pose(view), [0, 0, 0, 1]]))


def write_scans(folder, scans):
    folder.mkdir()
    meshes = []
    for number, (points, world_from_scan) in enumerate(scans, start=1):
        header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(points)}\n"
        header += "".join(f"property float {axis}\n" for axis in "xyz") + "end_header\n"
        (folder / f"scan{number}.ply").write_bytes(header.encode() + points.astype("<f4").tobytes())
        matrix = "\n".join(" ".join(map(str, row)) for row in world_from_scan)
        meshes.append(
            f'<MLMesh label="s" filename="scan{number}.ply"><MLMatrix44>\n{matrix}\n</MLMatrix44></MLMesh>'
        )
    project = f"<MeshLabProject><MeshGroup>{''.join(meshes)}</MeshGroup></MeshLabProject>"
    (folder / "scan_alignment.mlp").write_text(f"<!DOCTYPE MeshLabDocument>\n{project}")
    return folder / "scan_alignment.mlp"


def write_sequence(folder, extension="png", seed=0):
    folder.mkdir(parents=True)
    rng, corners = np.random.default_rng(seed), np.float32([[0, 0], [256, 0], [256, 192], [0, 192]])
    Image.fromarray(texture()[:192, :256]).save(folder / f"1.{extension}")
    for k in range(2, 7):
        homography = cv2.getPerspectiveTransform(corners, np.float32(corners + rng.uniform(-20, 20, (4, 2))))
        image = cv2.warpPerspective(texture(), homography, (256, 192), flags=cv2.INTER_CUBIC)
        Image.fromarray(image).save(folder / f"{k}.{extension}")
        np.savetxt(folder / f"H_1_{k}", 2 * homography)
    return folder
