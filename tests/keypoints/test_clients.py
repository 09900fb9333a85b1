"""Real COLMAP programs make a database, mvref refines it, and the same program reconstructs from it."""

import os
import shutil
import subprocess

import numpy as np
import pytest

import mvref
from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.rendering import scenes
from mvref.geometry.rendering.tracing import render
from mvref.photogrammetry.sfm.database import quiet_colmap
from tests.io.samples import sql, textures, write_images, write_rendered_photos


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    return write_rendered_photos(tmp_path_factory.mktemp("photos"))


def coarsen(database):
    """Round the keypoints to whole pixels, as most learned detectors do."""
    for image_id, rows, data in sql(database, "SELECT image_id, rows, data FROM keypoints"):
        points = np.frombuffer(data, np.float32).reshape(rows, -1).copy()
        points[:, :2] = np.floor(points[:, :2]) + 0.5
        sql(database, "UPDATE keypoints SET data = ? WHERE image_id = ?", points.tobytes(), image_id)


def write_rig_photos(folder):
    """Two frames of a stereo rig. Returns the rig's configuration."""
    rng, size = np.random.default_rng(1), (480, 360)
    surfaces = scenes.random_surfaces(textures(), rng, 8, size[0])
    posed = scenes.random_camera(rng, size, 0)
    cam_from_world = np.r_[posed.cam_from_world, [[0, 0, 0, 1]]]
    right_from_left = pycolmap.Rigid3d(pycolmap.Rotation3d(), [-0.05 * scenes.DISTANCE, 0, 0])
    for frame, angle in enumerate((-0.17, 0.17)):
        cam_from_world[:3, :3] = pycolmap.Rotation3d([0.05, angle, 0]).matrix()
        for side, offset in (("left", np.eye(4)), ("right", np.r_[right_from_left.matrix(), [[0, 0, 0, 1]]])):
            view = render(surfaces, PosedCamera(posed.camera, (offset @ cam_from_world)[:3]))
            write_images(folder, {f"{side}/{frame}.png": view.image})
    left = pycolmap.RigConfigCamera(ref_sensor=True, image_prefix="left/")
    right = pycolmap.RigConfigCamera(image_prefix="right/", cam_from_rig=right_from_left)
    return pycolmap.RigConfig(cameras=[left, right])


def assert_better(refined, raw):
    assert refined.num_reg_images() == 4
    assert refined.compute_num_observations() > 0.9 * raw.compute_num_observations()
    assert refined.compute_mean_reprojection_error() < 0.6 * raw.compute_mean_reprojection_error()


@pytest.mark.skipif(not shutil.which("colmap"), reason="needs the colmap program")
@pytest.mark.slow
def test_the_colmap_program(photos, tmp_path):
    def colmap(command, *arguments):
        environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
        subprocess.run(
            ["colmap", command, *arguments], check=True, capture_output=True, env=environment, timeout=600
        )

    def reconstruct(database):
        (folder := tmp_path / database.stem).mkdir()
        colmap(
            "mapper",
            "--database_path",
            database,
            "--image_path",
            photos,
            "--output_path",
            folder,
            "--Mapper.num_threads=1",
        )
        return pycolmap.Reconstruction(folder / "0")

    raw, refined = tmp_path / "raw.db", tmp_path / "refined.db"
    sift = "--SiftExtraction.use_gpu=0", "--SiftExtraction.num_threads=1", "--SiftExtraction.first_octave=0"
    colmap("feature_extractor", "--database_path", raw, "--image_path", photos, *sift)
    coarsen(raw)
    colmap(
        "exhaustive_matcher",
        "--database_path",
        raw,
        "--SiftMatching.use_gpu=0",
        "--SiftMatching.num_threads=1",
    )
    mvref.refine_colmap(photos, raw, refined)
    assert sql(refined, "SELECT sql FROM sqlite_master") == sql(raw, "SELECT sql FROM sqlite_master")
    assert_better(reconstruct(refined), reconstruct(raw))


@pytest.mark.parametrize("rig", [False, True])
@pytest.mark.slow
def test_pycolmap(rig, photos, tmp_path):
    images, raw, refined = tmp_path / "images", tmp_path / "raw.db", tmp_path / "refined.db"
    if rig:
        config = write_rig_photos(images)
    else:
        shutil.copytree(photos, images)

    def reconstruct(database):
        options = pycolmap.IncrementalPipelineOptions(random_seed=0, num_threads=1)
        return pycolmap.incremental_mapping(database, images, tmp_path / database.stem, options)[0]

    with quiet_colmap():
        extraction = pycolmap.FeatureExtractionOptions(num_threads=1)
        extraction.sift.first_octave = 0
        mode = pycolmap.CameraMode.PER_FOLDER if rig else pycolmap.CameraMode.AUTO
        pycolmap.extract_features(raw, images, camera_mode=mode, extraction_options=extraction)
        if rig:
            with pycolmap.Database.open(raw) as database:
                pycolmap.apply_rig_config([config], database)
        coarsen(raw)
        pycolmap.match_exhaustive(raw, pycolmap.FeatureMatchingOptions(num_threads=1))
        mvref.refine_colmap(images, raw, refined)
        for table in ("rigs", "rig_sensors", "frames", "frame_data", "pose_priors", "cameras"):
            assert sql(refined, f"SELECT * FROM {table}") == sql(raw, f"SELECT * FROM {table}")
        model = reconstruct(refined)
        assert model.num_reg_frames() == (2 if rig else 4)
        assert_better(model, reconstruct(raw))
