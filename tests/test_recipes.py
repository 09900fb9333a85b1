"""The recipes and the two walks of the manual, run on rendered photos."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from mvref.cli import main
from mvref.colmap_api import pycolmap
from mvref.evaluation.outcome import Outcome
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import build_model, posed_cameras, read_model, write_model
from mvref.photogrammetry.formats.transforms import Transforms
from tests.evaluation.worlds import quick, rows, write_sequence
from tests.io import posed
from tests.io.samples import Sample, hloc_keypoints, write_features, write_images, write_matches
from tests.photogrammetry.api.test_export import assert_suits_every_trainer
from tests.photogrammetry.sfm.scenes import photo, write_video

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks_under(heading, page):
    section = (DOCS / page).read_text(encoding="utf-8").partition(f"# {heading}\n")[2]
    blocks = re.findall(r"```(\w+)\n(.*?)```", re.split(r"\n##+ ", section)[0], re.S)
    assert blocks
    return [(language, code) for language, code in blocks if language != "text"]  # that is what they print


def follow(heading, page="cameras.md", **names):
    """Run the code under a heading, and return its variables."""
    for language, code in blocks_under(heading, page):
        if language == "python":
            exec(code, names)
            continue
        for program, *arguments in map(shlex.split, code.splitlines()):
            assert (program, main(arguments)) == ("mvref", 0)
    return names


def assert_better(model, given):
    truth = posed_cameras(posed.truth())
    after, before = (pose_errors(posed_cameras(cameras), truth) for cameras in (model, given))
    assert after.rotation_deg < before.rotation_deg / 4 and after.position < before.position / 2


def test_the_page_on_cameras():
    posed.write_project(Path("project"))
    assert_better(follow("Refining cameras", "cameras.md")["model"], posed.rough())
    assert_suits_every_trainer(Path("dataset"))


def test_after_colmap_and_into_a_trainer():
    posed.write_project(Path("project"))
    follow("After COLMAP")
    assert_better(read_model("refined"), posed.rough())
    assert "Rendered from the neighbours" in Path("refined.html").read_text(encoding="utf-8")
    follow("The export", "formats.md")
    model = assert_suits_every_trainer(Path("dataset"))
    assert model.num_points3D() > 100 and model.compute_mean_reprojection_error() < 0.3
    if shutil.which("colmap"):
        for folder in ("refined", "dataset/sparse/0"):
            analysis = subprocess.run(
                ["colmap", "model_analyzer", "--path", folder], capture_output=True, check=True
            )
            assert b"Registered images: 6" in analysis.stdout + analysis.stderr


def test_nerfstudio_reads_the_dataset():
    parser = pytest.importorskip("nerfstudio.data.dataparsers.nerfstudio_dataparser")
    posed.write_project(Path("project"), posed.truth())
    write_model(posed.truth(), Path("refined"))
    follow("The export", "formats.md")
    as_given = {"orientation_method": "none", "center_method": "none", "auto_scale_poses": False}
    config = parser.NerfstudioDataParserConfig(data=Path("dataset"), eval_mode="all", **as_given)
    read = config.setup().get_dataparser_outputs()
    for index, path in enumerate(read.image_filenames):
        ray = read.cameras.generate_rays(index)[30, 50]
        point = (ray.origins + 5 * ray.directions).numpy()
        np.testing.assert_allclose(
            posed_cameras(posed.truth())[path.name].project(point[None]), [[50, 30]], atol=1e-3
        )
    assert len(read.image_filenames) == 6


def test_the_page_on_checking():
    posed.write_project(Path("project"))
    write_model(posed.truth(), Path("refined"))
    result = follow("Checking cameras", "check.md")["result"]
    assert (result.verdict, result.against.verdict) == ("good", "better") and Path("check.html").is_file()


def test_from_a_phones_video_to_a_trainer():
    write_video(Path("walk.mp4"), [photo(4 * step - 14) for step in range(8)])
    follow("From a phone's video to a trainer", "reconstruct.md")
    model = assert_suits_every_trainer(Path("scene/dataset"))
    assert model.num_reg_images() == 8 and model.num_points3D() > 1000


def test_from_an_idea_for_an_aligner_to_a_table(monkeypatch):
    (_, code), (_, commands) = blocks_under("From an idea to a table", "plugins.md")
    Path("tracker.py").write_text(code)
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()), prepend=os.pathsep)
    small = quick(write_sequence(Path("data/hpatches/v_a").absolute()), Path("cache").absolute())
    for _, program, *arguments in map(shlex.split, commands.splitlines()):
        words = (
            [DOCS.parent / program, *arguments, *small] if program.endswith(".py") else [program, *arguments]
        )
        subprocess.run([sys.executable, *words], check=True)
    jobs = [rows(Outcome.read(path), "hpatches") for path in sorted(Path("runs").rglob("metrics.json"))]
    assert len(jobs) == 4 and Path("runs/aligners/results.tex").is_file()
    assert all(job["all", "refined"]["mma_1px"] > job["all", "raw"]["mma_1px"] for job in jobs)
    assert all(word in Path("table.md").read_text(encoding="utf-8") for word in ("affine", "Tracker", "21"))


def test_after_vggt():
    """A focal length for each photo, rough points that one photo sees each, and misplaced 2D points."""
    records, rng = posed.records(), np.random.default_rng(0)
    count = len(records.points.ids)
    for image, rough in zip(records.images, posed.rough_records().images, strict=True):
        focal = 320 * rng.normal(1, 0.01)
        image.pose, image.camera_id, image.pixels = (
            rough.pose,
            image.image_id,
            image.pixels + np.array([0, 40]),
        )
        records.cameras[image.camera_id] = posed.CAMERA.with_params([focal, 1.003 * focal, 160, 120])
    records.points.positions *= rng.normal(1, 0.01, (count, 3))
    records.points.track_lengths, records.points.tracks = np.ones(count, int), records.points.tracks[::6]
    write_model(given := build_model(records), Path("scene/sparse"), rigs=False)
    write_images(Path("scene/images"), posed.photos())
    follow("After VGGT")
    refined = read_model("refined")
    assert_better(refined, given)
    assert len({view.camera for view in posed_cameras(refined).values()}) == 1


def test_after_a_phone_app():
    frames = []
    for name, view in posed_cameras(posed.rough()).items():
        matrix = np.linalg.inv(np.vstack([view.cam_from_world, [0, 0, 0, 1]])) @ np.diag([1, -1, -1, 1])
        lens = {"fl_x": 320, "fl_y": 320, "cx": 160, "cy": 120, "w": 320, "h": 240}
        paths = {"file_path": f"./images/{name}", "depth_file_path": f"./depth/{name}"}
        frames.append(lens | paths | {"transform_matrix": matrix.tolist()})
    write_images(Path("capture/images"), posed.photos())
    Path("capture/transforms.json").write_text(json.dumps({"camera_model": "OPENCV", "frames": frames}))
    follow("After a phone app")
    refined = Transforms(Path("capture/refined.json"))
    assert_better(refined.model, posed.rough())
    assert refined.document["frames"][0]["depth_file_path"] == "./depth/0.png"
    truth = posed_cameras(posed.truth())
    assert (
        max(np.linalg.norm(v.centre - truth[n].centre) for n, v in posed_cameras(refined.model).items())
        < 0.05
    )


def test_inside_hloc(monkeypatch):
    rng, exact = (
        np.random.default_rng(0),
        {image.name: image.pixels - 0.5 for image in posed.records().images},
    )
    keypoints = {name: pixels + rng.normal(0, 0.7, pixels.shape) for name, pixels in exact.items()}
    same = np.tile(np.arange(len(exact["0.png"]))[:, None], 2)
    scene = Sample(posed.photos(), keypoints, dict.fromkeys(combinations(posed.NAMES, 2), same))
    Path("pairs.txt").write_text("".join(f"{a} {b}\n" for a, b in scene.matches))

    def reconstruct(sfm_dir, image_dir, pairs, features, matches):
        """As hloc's: the file's keypoints, in COLMAP's pixels, are the 2D points that are adjusted."""
        records = replace(posed.rough_records(), points=posed.records().points)
        found = hloc_keypoints(features, posed.NAMES)
        for image in records.images:
            image.pixels = found[image.name] + 0.5
        options = pycolmap.BundleAdjustmentOptions(refine_focal_length=False, print_summary=False)
        pycolmap.bundle_adjustment(model := build_model(records), options)
        model.update_point_3d_errors()
        errors.append(model.compute_mean_reprojection_error())
        return model

    errors = []
    monkeypatch.setitem(
        sys.modules, "hloc", SimpleNamespace(reconstruction=SimpleNamespace(main=reconstruct))
    )
    paths = {
        "images": write_images(Path("images"), scene.images),
        "features": write_features(Path("features.h5"), scene),
        "matches": write_matches(Path("matches.h5"), scene),
    }
    model = follow("Inside hloc", outputs=Path("outputs"), pairs=Path("pairs.txt"), **paths)["model"]
    assert_better(model, posed.rough())
    reconstruct(None, None, None, paths["features"], None)
    assert errors[0] < 0.4 * errors[1]  # from the refined keypoints, and from the given ones
    refined = hloc_keypoints("outputs/features-refined.h5", posed.NAMES)["0.png"]
    np.testing.assert_allclose([point.xy for point in model.images[1].points2D][: len(same)], refined + 0.5)
    posed.assert_same_cameras(read_model("outputs/sfm-refined"), model)
    assert [point.point3D_id for point in model.images[1].points2D][: len(same)] == list(same[:, 0] + 1)
