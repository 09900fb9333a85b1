import json
import os
import shutil
import sqlite3
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image

import mvref
from mvref.aligners.affine import AffineAligner
from mvref.cli.commands import main
from mvref.colmap_api import pycolmap
from mvref.features.opencv_sift import OpenCVSift
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import posed_cameras, posed_images
from mvref.photogrammetry.formats.posed_photos import read_posed_photos
from mvref.photogrammetry.reconstruct import api, stages, strategies
from mvref.photogrammetry.sfm.options import ReconstructOptions
from tests.io.posed import result_of
from tests.io.samples import assert_refused, database_keypoints, write_images
from tests.photogrammetry.sfm.scenes import arc, camera, photo, write_video

pytestmark = pytest.mark.slow

NAMES = ("0.png", "day 2/été.PNG", "2.webp", "3.jp2")


def command(folder, *flags, source="photos"):
    paths = "--images", str(folder / source), "--output", str(folder / "out")
    return ["reconstruct", *paths, "--threads", "1", *map(str, flags)]


def model_in(folder):
    return pycolmap.Reconstruction(folder / "out" / "sparse" / "0")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    (folder / "photos" / "day 2").mkdir(parents=True)
    for name, pixels in zip(NAMES, arc().values(), strict=True):
        Image.fromarray(pixels).save(
            folder / "photos" / name, **({"lossless": True} if "webp" in name else {})
        )
    for stray in (".DS_Store", "._0.png", "notes.txt"):
        (folder / "photos" / stray).write_text("x")
    assert main(command(folder, "--report", folder / "extra.html")) == 0
    return folder


@pytest.fixture
def mapper_only(monkeypatch):
    """Refining cameras takes half of the time, and most tests are not about it."""
    monkeypatch.setattr(
        "mvref.photogrammetry.reconstruct.attempts.refine_cameras", lambda model, *_, **__: result_of(model)
    )


@pytest.fixture
def folder(finished, tmp_path, mapper_only):
    return shutil.copytree(finished, tmp_path / "copy")


@pytest.fixture
def extractions(monkeypatch):
    calls, detect = [], OpenCVSift.detect
    monkeypatch.setattr(OpenCVSift, "detect", lambda self, image: calls.append(1) or detect(self, image))
    return calls


def test_the_model_has_true_cameras_and_the_refined_keypoints_of_its_database(finished):
    out, model = finished / "out", model_in(finished)
    truth = {name: camera(9 * (index - 2)) for index, name in enumerate(NAMES)}
    assert model.num_reg_images() == 4 and model.compute_mean_reprojection_error() < 0.15
    assert pose_errors(posed_cameras(model), truth).rotation_deg < 0.1
    raw, refined = database_keypoints(out / "raw.db"), database_keypoints(out / "database.db")
    for image in model.images.values():
        np.testing.assert_allclose([p.xy for p in image.points2D], refined[image.name][:, :2], atol=1e-4)
        assert (refined[image.name] != raw[image.name]).any()
    assert f"element vertex {model.num_points3D()}".encode() in (out / "points.ply").read_bytes()
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "Registered 4 of 4" in page and page == (finished / "extra.html").read_text(encoding="utf-8")
    assert "Rendered from their neighbours" in page and "Keypoint refinement" in page
    assert len(json.loads((out / "dataset" / "transforms.json").read_text())["frames"]) == 4


def test_points_have_their_colours_in_formats_that_colmap_cannot_read(finished):
    model = model_in(finished)
    seen = posed_images(model)["2.webp"].get_observation_points2D()
    colours = np.array([model.points3D[point.point3D_id].color for point in seen], int)
    x, y = np.array([point.xy for point in seen], int).T
    assert np.median(np.abs(colours - photo(0)[y, x])) < 6


def test_colmap_can_go_on_from_the_model_and_its_database(folder):
    out, model = folder / "out", model_in(folder)
    again = pycolmap.triangulate_points(model, out / "database.db", folder / "photos", folder / "again")
    assert again.num_points3D() > 100


def test_a_rerun_skips_finished_stages(folder, capsys):
    def stamps():
        return [(folder / "out" / name).stat().st_ino for name in ("raw.db", "mvref-work/report.html")]

    before = stamps()
    assert main(command(folder, "--report", folder / "extra.html")) == 0
    assert capsys.readouterr().err.count("Skipping") == 5
    shutil.rmtree(folder / "out" / "sparse")
    result = mvref.reconstruct(folder / "photos", folder / "out")
    assert stamps() == before and result.model.num_points3D() == model_in(folder).num_points3D() > 0


def test_a_new_release_changes_a_finished_folder_only_when_asked(folder, capsys, monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Later(ReconstructOptions):
        novelty: int = 3

    monkeypatch.setattr(api, "ReconstructOptions", Later)
    assert main(command(folder)) == 0
    assert capsys.readouterr().err.count("Skipping") == 5
    monkeypatch.setattr(AffineAligner, "revision", AffineAligner.revision + 1)
    assert main(command(folder)) == 0
    assert capsys.readouterr().err.count("Skipping") == 5
    assert main(command(folder, "--overwrite")) == 0
    assert capsys.readouterr().err.count("Skipping") == 1


def test_other_settings_or_fewer_photos_need_overwrite(folder, capsys):
    assert_refused(command(folder, "--max-edge", "300"), folder, capsys, "max_edge", "--overwrite")
    assert main(command(folder, "--max-edge", "300", "--overwrite")) == 0
    assert capsys.readouterr().err.count("Skipping") == 1
    (folder / "photos" / "0.png").unlink()
    assert_refused(command(folder, "--max-edge", "300"), folder, capsys, "0.png", "--overwrite")


def test_added_photos_carry_on_from_what_is_there_and_keep_the_world(folder, extractions):
    before = posed_cameras(model_in(folder))
    write_images(folder / "photos", {"new.png": photo(18)})
    assert main(command(folder)) == 0
    after = posed_cameras(model_in(folder))
    assert len(after) == 5 and len(extractions) == 1
    spread = np.linalg.norm(np.std([view.centre for view in before.values()], axis=0))
    for name, view in before.items():
        np.testing.assert_allclose(after[name].rotation, view.rotation, atol=3e-3)
        np.testing.assert_allclose(after[name].centre, view.centre, atol=0.01 * spread)


def test_the_world_is_level_and_the_dataset_has_the_patches_points(finished):
    model, exported = model_in(finished), pycolmap.Reconstruction(finished / "out/dataset/sparse/0")
    assert all(view.rotation[1, 2] < -0.95 for view in posed_cameras(model).values())
    assert exported.num_points3D() > 1.1 * model.num_points3D()
    assert np.abs(np.median([point.xyz for point in exported.points3D.values()], axis=0)).max() < 0.2
    centres = (sorted(view.centre.tolist() for view in posed_cameras(m).values()) for m in (model, exported))
    np.testing.assert_allclose(*centres, atol=1e-6)


def test_control_points_move_a_finished_model_and_are_recorded(folder, capsys):
    truth = {name: camera(9 * (index - 2)) for index, name in enumerate(NAMES)}
    points, lines = np.array([[0.3, 0.2, 0], [-0.4, 0.1, 0.2], [0, -0.3, 0.1], [0.2, -0.2, -0.2]]), ["local"]
    points += truth["2.webp"].lift(
        np.divide([truth["2.webp"].camera.size], 2), np.linalg.norm(truth["2.webp"].centre)[None]
    )
    for name in ("0.png", "3.jp2"):
        lines += [
            " ".join([*map(str, row), name])
            for row in np.hstack([points, truth[name].project(points)]).tolist()
        ]
    (folder / "gcp.txt").write_text("\n".join(lines))
    assert_refused(command(folder, "--world", "gps"), folder, capsys, "fewer than 3 photos have a position")
    assert_refused(
        command(folder, "--exclude", folder / "gcp.txt"), folder, capsys, "none of the photos is called"
    )
    assert main(command(folder, "--control", folder / "gcp.txt")) == 0
    assert "RMSE" in capsys.readouterr().out and ">RMSE<" in (folder / "out/report.html").read_text("utf-8")
    assert len(json.loads((folder / "out/world.json").read_text())["residuals"]["control"]["points"]) == 4
    for name, view in posed_cameras(model_in(folder)).items():
        assert np.linalg.norm(view.centre - truth[name].centre) < 0.05 * np.linalg.norm(
            truth[name].centre - points[0]
        )
    for record in ("world.json", "dataset/transforms.json"):
        assert json.loads((folder / "out" / record).read_text())["georeference"] == {"system": "local"}


def test_a_bad_model_is_kept_but_not_exported_unless_asked(folder, monkeypatch, capsys):
    def bad(model, *_, **__):
        return replace(result := result_of(model), check=replace(result.check, verdict="bad"))

    monkeypatch.setattr("mvref.photogrammetry.reconstruct.attempts.refine_cameras", bad)
    monkeypatch.setattr(strategies, "BUDGET", 1)
    out = folder / "out"
    earlier = (out / "dataset" / "transforms.json").read_bytes()
    assert main(command(folder, "--world", "level")) == 3 and "--keep-bad" in capsys.readouterr().err
    assert not (out / "dataset").exists() and "Verdict: bad" in (out / "report.html").read_text("utf-8")
    assert (out / "dataset.kept" / "transforms.json").read_bytes() == earlier
    result = mvref.reconstruct(folder / "photos", out, world="level")
    assert (result.verdict, result.dataset, result.model.num_reg_images()) == ("bad", None, 4)
    assert main(command(folder, "--world", "level", "--keep-bad")) == 0
    assert '"verdict": "bad"' in (out / "dataset" / "transforms.json").read_text()


def test_the_model_remembers_its_photos(folder):
    assert read_posed_photos(None, folder / "out").folder.samefile(folder / "photos")


def test_a_run_that_is_stopped_in_any_stage_resumes_there(tmp_path, monkeypatch, mapper_only, extractions):
    write_images(tmp_path / "photos", arc(3))
    steps = dict.fromkeys(
        ("match_photos", "refine_colmap", "mapped", "write_points", "write_dataset"), stages
    )
    steps["mapped"], calls = strategies, []

    def stopping_once(name, step):
        def run(*arguments, **settings):
            calls.append(name)
            done = step(*arguments, **settings)
            if calls.count(name) == 1:
                raise KeyboardInterrupt
            return done

        return run

    for name, module in steps.items():
        monkeypatch.setattr(module, name, stopping_once(name, getattr(module, name)))
    assert [main(command(tmp_path)) for _ in range(6)] == [130] * 5 + [0]
    assert calls == [name for name in steps for _ in range(2)] and len(extractions) == 3


def test_only_what_mvref_wrote_is_replaced(folder, capsys):
    out, overwriting = folder / "out", command(folder, "--overwrite")
    (out / "dataset" / "splat.ply").write_text("hours of training")
    assert_refused(overwriting, folder, capsys, "splat.ply")
    shutil.copytree(out / "sparse" / "0", out / "sparse" / "mine")
    assert_refused(overwriting, folder, capsys, "sparse", "changed since")
    (out / "stages.json").write_text(json.dumps({"version": 99}))
    assert_refused(overwriting, folder, capsys, "newer")
    (out / "stages.json").unlink()
    assert_refused(overwriting, folder, capsys, "exists already", "did not write")


def test_the_users_files_outlive_a_new_model(folder, capsys):
    out = folder / "out"
    for name in (
        "sparse/0/cleaned.ply",
        "sparse/0/points3D.ply",
        "points.ply",
        "report.html",
        "../extra.html",
    ):
        (out / name).write_text(name)
    with closing(sqlite3.connect(out / "database.db")) as database:
        database.execute("CREATE TABLE mine (x)")
    edited = (out / "database.db").read_bytes()
    write_images(folder / "photos", {"new.png": photo(18)})
    assert main(command(folder, "--report", folder / "extra.html", "--quiet")) == 0
    assert model_in(folder).num_reg_images() == 5 and (out / "database.kept.db").read_bytes() == edited
    for name, place in {
        "sparse/0/cleaned.ply": "sparse/0/cleaned.ply",
        "sparse/0/points3D.ply": "sparse.kept/0/points3D.ply",  # a trainer would prefer it to the new points
        "points.ply": "points.kept.ply",
        "report.html": "report.kept.html",
        "../extra.html": "../extra.kept.html",
    }.items():
        assert (out / place).read_text() == name
    printed = capsys.readouterr()
    assert not printed.out and [line[:5] for line in printed.err.splitlines()] == ["Kept "] * 5
    assert len(list(out.glob("*.kept*"))) == 4 and not (out / "sparse/0/points3D.ply").exists()


def test_a_report_takes_the_place_of_nothing_but_a_page(folder, capsys):
    for path in (folder / "photos" / "notes.txt", folder / "out" / "sparse" / "0" / "images.bin"):
        assert_refused(command(folder, "--report", path, "--overwrite"), folder, capsys, path)


def test_bad_input_is_refused_before_any_work(folder, capsys):
    shutil.rmtree(folder / "out")
    for flags, word in {
        ("--feature", "best"): "sift",
        ("--aligner", "best"): "affine",
        ("--camera-model", "best"): "OPENCV",
        ("--matcher", "lightglue"): "superpoint",
        ("--frames", "9"): "videos",
        ("--masks", folder / "none"): "no such folder",
    }.items():
        assert_refused(command(folder, *flags), folder, capsys, word)
    assert_refused(command(folder, source="photos/0.png"), folder, capsys, "one photo")
    assert_refused(command(folder, source="photos/notes.txt"), folder, capsys, "notes.txt", "no video")
    write_images(folder / "photos", {"small.png": photo(0)[:99]})
    assert_refused(command(folder, "--camera", "single"), folder, capsys, "small.png is 320 x 99")
    (folder / "photos" / "small.png").rename(folder / "photos" / "raw.dng")
    for name in ("0.png", "3.jp2", "2.webp"):
        os.truncate(folder / "photos" / name, 900)
    assert_refused(command(folder), folder, capsys, "0.png", "3.jp2", "raw.dng", "--skip-unreadable")
    assert_refused(command(folder, "--skip-unreadable"), folder, capsys, "at least 2")


def test_a_failure_names_its_causes_and_more_photos_mend_it(tmp_path, capsys, mapper_only):
    photos = {"a.png": photo(0), "<b>.png": photo(0, seed=2), "flat.png": 0 * photo(0)}
    photos["shaken.png"] = cv2.blur(photo(0, seed=3), (25, 1))
    photos["soft.png"] = cv2.GaussianBlur(photo(0, seed=4), (0, 0), 4)
    write_images(
        tmp_path / "photos", photos if os.name == "posix" else photos | {"b.png": photos.pop("<b>.png")}
    )
    assert main(command(tmp_path)) == 2
    message, page = capsys.readouterr().err, (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "no model" in message and not (tmp_path / "out" / "sparse").exists()
    assert "too little texture: flat.png" in message and "blur: shaken.png, soft.png" in message
    assert page.count("<img") == 5 and "<b>" not in page

    write_images(tmp_path / "photos", {"c.png": photo(9)})
    shutil.copy(Path(__file__).parents[2] / "io" / "images" / "portrait.heic", tmp_path / "photos")
    result = mvref.reconstruct(tmp_path / "photos", tmp_path / "out")
    assert posed_images(result.model).keys() == {"a.png", "c.png"} and result.model.num_points3D() > 50
    assert len(result.unplaced) == 5 and "portrait.heic" in result.summary()


def test_two_scenes_give_two_models(tmp_path):
    write_images(tmp_path / "photos", arc() | {f"other{n}.png": photo(9 * n, seed=2) for n in range(3)})
    result = mvref.reconstruct(tmp_path / "photos", tmp_path / "out", threads=1)
    assert set(result.unplaced.values()) == {"too little overlap with the largest model; in sparse/1"}
    assert pycolmap.Reconstruction(tmp_path / "out" / "sparse" / "1").num_reg_images() == 3


def test_a_camera_that_only_turned_is_refused(tmp_path, capsys):
    write_images(tmp_path / "photos", {f"{pan}.png": photo(0, pan=pan) for pan in (0, 8, 16, 24)})
    assert main(command(tmp_path)) == 2
    assert "no parallax: 0.png, 16.png, 24.png, 8.png" in capsys.readouterr().err


def test_a_project_with_masks_and_transparency(tmp_path, mapper_only):
    photos, root = arc(3), tmp_path / "photos"
    mask = np.full((240, 320), 255, np.uint8)
    mask[:, :100] = 0
    write_images(root / "images", photos | {"0.png": np.dstack([photos["0.png"], mask])})
    write_images(root / "masks", {"1.png.png": mask, "2.png": mask})
    write_images(root / "images_2", {name: pixels[::2, ::2] for name, pixels in photos.items()})
    assert main(command(tmp_path, "--masks", root / "masks", "--camera-model", "simple_pinhole")) == 0
    keypoints = database_keypoints(tmp_path / "out" / "raw.db")
    assert keypoints.keys() == {f"images/{name}" for name in photos}
    assert min(points[:, 0].min() for points in keypoints.values()) > 100
    assert [lens.model.name for lens in model_in(tmp_path).cameras.values()] == ["SIMPLE_PINHOLE"]
    assert len(list((tmp_path / "out" / "dataset" / "masks").iterdir())) == 3


def test_videos_and_photos_in_the_folder_that_is_also_the_output(tmp_path, capsys, mapper_only):
    write_video(tmp_path / "out" / "left.avi", [photo(-3 * step) for step in range(1, 7)])
    write_video(tmp_path / "out" / "right.avi", [photo(3 * step) for step in range(1, 7)])
    write_images(tmp_path / "out", {"middle.png": photo(0)})
    for skipped in (0, 6):
        assert main(command(tmp_path, "--frames", "6", source="out")) == 0
        assert capsys.readouterr().err.count("Skipping") == skipped
    images = posed_images(model_in(tmp_path))
    assert len(images) == 7 and all((tmp_path / "out" / "images" / name).is_file() for name in images)
    assert len({(Path(name).parent, image.camera_id) for name, image in images.items()}) == 3
    assert model_in(tmp_path).num_cameras() == 3

    frames = tmp_path / "out" / "images"
    (frames / "left" / "mine.png").write_bytes(mine := (frames / "middle.png").read_bytes())
    (frames / "middle.png").write_bytes(mine + b"retouched")
    assert main(command(tmp_path, "--frames", "4", "--overwrite", source="out")) == 0
    assert "Not using left/mine.png" in capsys.readouterr().err
    assert (frames / "left" / "mine.png").read_bytes() == mine and len(list(frames.rglob("*.jpg"))) == 4
    assert (tmp_path / "out" / "images.kept" / "middle.png").read_bytes() == mine + b"retouched"


def test_another_feature(tmp_path, mapper_only):
    write_images(tmp_path / "photos", arc(3, 6))
    assert main(command(tmp_path, "--feature", "surf")) == 0
    assert model_in(tmp_path).num_reg_images() == 3


def test_photos_too_faint_for_sift_are_placed_by_tracking_only_around_them(tmp_path, mapper_only):
    photos = {f"{n}.png": photo(5 * (n - 4)) for n in range(8)}
    write_images(tmp_path / "photos", photos | {"7.png": (110 + 0.04 * photos["7.png"]).astype(np.uint8)})
    result = mvref.reconstruct(tmp_path / "photos", tmp_path / "out", threads=1)
    truth = {f"{n}.png": camera(5 * (n - 4)) for n in range(8)}
    assert not result.unplaced and pose_errors(posed_cameras(result.model), truth).rotation_deg < 0.2
    raw, final = (database_keypoints(tmp_path / "out" / name) for name in ("raw.db", "database.db"))
    assert [name for name in photos if len(final[name]) > len(raw[name])] == [f"{n}.png" for n in range(4, 8)]
    assert "pixels are tracked" in result.summary()


def test_a_plaster_figure_from_far_apart_through_a_long_lens(real_data, tmp_path, mapper_only):
    result = mvref.reconstruct(real_data / "hard/dino/images", tmp_path, threads=1)
    truth = posed_cameras(pycolmap.Reconstruction(real_data / "hard/dino/truth"))
    assert len(result.unplaced) <= 4 and pose_errors(posed_cameras(result.model), truth).rotation_deg < 1


def test_a_real_video(real_data, tmp_path):
    result = mvref.reconstruct(real_data / "videos" / "pyramid.mp4", tmp_path, frames=12, threads=1)
    assert result.model.num_reg_images() == 12 and result.model.num_cameras() == 1 and not result.doubts


@pytest.mark.parametrize("camera", ["auto", "per-image"])
def test_small_photos_from_a_camera_that_only_pans_get_their_true_lens(real_data, tmp_path, camera):
    """The mapper's first lens is far off here, and neither a squeeze nor a rolling shutter is the cause."""
    scene, size = real_data / "posed/gallery", (480, 270)
    truth = dict(sorted(posed_cameras(pycolmap.Reconstruction(scene / "truth")).items())[:8])
    (folder := tmp_path / "photos").mkdir()
    for name in truth:
        small = cv2.resize(cv2.imread(str(scene / "images" / name)), size, interpolation=cv2.INTER_AREA)
        cv2.imwrite(str(folder / name), small)
    result = mvref.reconstruct(folder, tmp_path / "out", camera=camera, threads=1)
    errors = pose_errors(posed_cameras(result.model), truth)
    assert errors.rotation_deg < 0.1 and errors.position_ppm < 10_000 and "shutter" not in result.summary()
    for lens in result.model.cameras.values():
        assert (lens.focal_length_x, lens.focal_length_y) == pytest.approx((342.8, 342.8), rel=0.01)
