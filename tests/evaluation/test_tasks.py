import importlib
import json
import shutil
from pathlib import Path
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
from PIL import Image

from mvref.aligners.affine import AffineAligner
from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.scenes import Scene, read_scene
from mvref.evaluation.metrics.models import restricted
from mvref.evaluation.report.tables import make_tables
from mvref.evaluation.tasks import colmap
from mvref.evaluation.tasks.localization import Holdout, most_covisible
from mvref.evaluation.tasks.whole_scenes import Sfm
from mvref.features import Feature
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import posed_images
from mvref.keypoints.method import refine_keypoints
from tests.evaluation import coarse
from tests.evaluation.coarse import COARSE
from tests.evaluation.worlds import rows, run, write_eth3d


def forbid(monkeypatch, *targets):
    for owner, name in targets:
        monkeypatch.setattr(owner, name, lambda *a, name=name, **k: pytest.fail(f"{name} was repeated"))


FRONT_END = [(Feature, "extract"), (Feature, "match"), (AffineAligner, "align"), (AffineAligner, "locate")]


@pytest.mark.slow
def test_hpatches(sequences, tmp_path, monkeypatch):
    outcome = run("hpatches", sequences, tmp_path, COARSE)
    found = rows(outcome, "hpatches")
    raw, refined = found["all", "raw"], found["all", "refined"]
    assert refined["mma_1px"] > raw["mma_1px"] + 30
    assert refined["mma_1px"] >= refined["mma_0.5px"] > refined["mma_0.25px"] > 3 * raw["mma_0.25px"]
    corners = rows(outcome, "hpatches_homography")
    assert corners["all", "refined"]["auc_1px"] > max(corners["all", "raw"]["auc_1px"] + 30, 70)
    assert raw["pairs"] == 15 and not outcome.ignored
    by_pairs = (found["illumination", "raw"]["auc_5px"] + 2 * found["viewpoint", "raw"]["auc_5px"]) / 3
    assert raw["auc_5px"] == pytest.approx(by_pairs)
    assert json.loads((tmp_path / "run" / "metrics.json").read_text())["rows"][0]["dataset"] == "illumination"

    forbid(monkeypatch, *FRONT_END)
    filtering = rows(run("match_filtering", sequences, tmp_path, COARSE), "match_filtering")["all", "raw"]
    assert filtering["correct_removed"] < 15 < 70 < filtering["wrong_removed"]
    lenient = rows(
        run("match_filtering", sequences, tmp_path, COARSE, "feature.max_ratio=1"), "match_filtering"
    )
    assert lenient["all", "raw"]["wrong_removed"] == 0


@pytest.mark.slow
def test_settings_that_a_task_ignores_are_warned_of_and_marked(sequences, tmp_path, capsys):
    sweep = [
        ["refine.max_shift=8"],
        ["ablation=no_partition"],
        ["feature.max_ratio=0.5", "pairs=list", "pairs.path=x"],
    ]
    outcomes = [run("hpatches", sequences / "v_b", tmp_path, *overrides) for overrides in sweep]
    assert capsys.readouterr().err.count("warning: task=hpatches ignores") == 2
    assert [row[2:5] for row in make_tables(outcomes)[0].rows if row[0] == "all" and "raw" not in row[2]] == [
        ["refined refine.max_shift=8", "affine", "-"],
        ["no_partition", "affine", "refine.partition=none refine.intra_scale=4.0 refine.inter_scale=1.0"],
        ["refined refine.max_shift=16.0", "affine", "pairs=listed feature.max_ratio=0.5"],
    ]


@pytest.mark.slow
def test_a_failing_sequence_is_named_in_the_mean(sequences, tmp_path):
    root = shutil.copytree(sequences, tmp_path / "data")
    (root / "v_b" / "H_1_4").write_text("1 0 0")
    outcome = run("hpatches", root, tmp_path, "scenes=[i_a,v_b]")
    assert "H_1_4: not a homography" in outcome.failures["v_b"]
    assert {dataset for dataset, _ in rows(outcome, "hpatches")} == {"illumination", "all, without v_b"}


@pytest.mark.slow
def test_homographies_that_are_singular_or_of_other_images_are_refused(sequences, tmp_path):
    root = shutil.copytree(sequences, tmp_path / "data")
    np.savetxt(root / "i_a" / "H_1_3", np.zeros((3, 3)))
    for number in range(2, 7):
        Image.open(root / f"v_b/{number}.png").resize((320, 240)).save(root / f"v_b/{number}.png")
    outcome = run("hpatches", root, tmp_path, "scenes=[i_a,v_b]")
    assert not outcome.rows and "H_1_3: not a homography" in outcome.failures["i_a"]
    assert "does not fit its images" in outcome.failures["v_b"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error", "is_a_bug"),
    [
        (ValueError("operands could not be broadcast together"), True),
        (RuntimeError("expected a tensor"), True),
        (RuntimeError("CUDA out of memory. Tried to allocate 2 GiB"), False),
        (MemoryError(), False),
    ],
)
def test_a_bug_is_not_reported_as_a_bad_scene(sequences, tmp_path, monkeypatch, error, is_a_bug):
    monkeypatch.setattr(Feature, "extract", Mock(side_effect=error))
    if is_a_bug:
        with pytest.raises(type(error), match=str(error)):
            run("hpatches", sequences, tmp_path)
    else:
        assert list(run("hpatches", sequences, tmp_path).failures) == ["i_a", "v_b", "v_c"]


@pytest.mark.slow
def test_triangulation_and_a_sweep_over_solver_settings(scene, tmp_path, monkeypatch):
    found = rows(run("triangulation", scene, tmp_path, COARSE), "triangulation")
    raw, refined = found["rendered", "raw"], found["rendered", "refined"]
    assert refined["accuracy_1cm"] > max(raw["accuracy_1cm"] + 10, 90)
    assert refined["completeness_1cm"] > raw["completeness_1cm"] > 0
    assert refined["reprojection_px"] < raw["reprojection_px"] / 3

    forbid(monkeypatch, *FRONT_END)
    for points in (tmp_path / "cache").glob("*/models/*/points3D.bin"):
        points.write_bytes(bytes(points.stat().st_size))
    for name in ("intra", "constant_flow"):
        ablated = rows(run("triangulation", scene, tmp_path, COARSE, f"ablation={name}"), "triangulation")
        assert ablated["rendered", "raw"] == raw
        assert (
            refined["reprojection_px"]
            != ablated["rendered", name]["reprojection_px"]
            < raw["reprojection_px"]
        )


@pytest.mark.slow
def test_means_say_which_scenes_they_cover(tmp_path):
    for name, count in (("office", 4), ("pipes", 3), ("relief", 3)):
        write_eth3d(tmp_path / "data" / name, count)
    write_eth3d(tmp_path / "data" / "kicker", 3, scan=False)
    (tmp_path / "data" / "relief" / "dslr_scan_eval" / "scan1.ply").unlink()
    outcome = run("triangulation", tmp_path / "data", tmp_path, "task.tolerances_cm=[0.5]")
    found = rows(outcome, "triangulation")
    assert "scan1.ply" in outcome.failures["relief"]
    assert "accuracy_0.5cm" not in found["kicker", "raw"]
    mean = np.mean([found[name, "raw"]["accuracy_0.5cm"] for name in ("office", "pipes")])
    assert found["Indoors (2 of 7 scenes), without relief", "raw"]["accuracy_0.5cm"] == pytest.approx(mean)


@pytest.mark.slow
def test_localization(scene, tmp_path, monkeypatch):
    models, triangulate, refine = [], colmap.triangulate, Holdout.refine

    def recorded(context, scene, found, *arguments):
        models.append(len(found.keypoints))
        return triangulate(context, scene, found, *arguments)

    def checked(self, part):
        alone = refine_keypoints(
            self.scene.images, part.keypoints, part.matches, self.context.options, part.scores
        )
        shared = refine(self, part)
        assert all(np.allclose(shared[name], points, atol=1e-3) for name, points in alone.keypoints.items())
        return shared

    monkeypatch.setattr(colmap, "triangulate", recorded)
    monkeypatch.setattr(Holdout, "refine", checked)
    found = rows(run("localization", scene, tmp_path, COARSE, "task.queries=3"), "localization")
    raw, refined = found["rendered", "raw"], found["rendered", "refined"]
    assert models == [7] + [4] * 6  # the whole scene for covisibility, then each model without three images
    assert raw["with_pose"] == refined["with_pose"] == 3
    assert refined["median_mm"] < raw["median_mm"] / 2

    forbid(monkeypatch, *FRONT_END, (pycolmap, "triangulate_points"))
    assert rows(run("localization", scene, tmp_path, COARSE, "task.queries=3"), "localization") == found


def test_the_most_covisible_images():
    seen = {"q": {1, 2, 3}, "a": {1, 7, 8, 9}, "b": {1, 2}, "c": {1, 2, 3}}
    assert most_covisible(seen, "q", 2) == ["c", "b"]


@pytest.mark.slow
def test_sfm(scene, tmp_path, capfd):
    found = rows(run("sfm", scene, tmp_path, COARSE), "sfm_common_images")
    raw, refined = found["rendered", "raw"], found["rendered", "refined"]
    assert raw["images"] == refined["images"] == 7
    assert refined["reprojection_px"] < raw["reprojection_px"] / 3
    assert refined["position_mm"] < min(raw["position_mm"], 3)
    assert refined["rotation_deg"] < raw["rotation_deg"] and refined["auc_1deg"] > raw["auc_1deg"]
    assert not capfd.readouterr().err

    model = pycolmap.Reconstruction(tmp_path / "run" / "scenes" / "rendered" / "refined")
    delivered = {name: PosedCamera.from_colmap(image) for name, image in posed_images(model).items()}
    errors = pose_errors(delivered, read_scene(scene).cameras)
    assert (refined["rotation_deg"], refined["position_mm"]) == pytest.approx(
        (errors.rotation_deg, 1000 * errors.position)
    )
    part = restricted(model, sorted(posed_images(model))[:3])
    assert (model.num_reg_images(), part.num_reg_images()) == (7, 3)
    assert {point.track.length() for point in part.points3D.values()} >= {2, 3}
    assert part.compute_num_observations() < model.compute_num_observations() / 2


@pytest.mark.slow
def test_sfm_with_the_features_and_the_mapper_of_reconstruct(scene, tmp_path, monkeypatch):
    monkeypatch.setattr(colmap, "map_photos", mapper := Mock(wraps=colmap.map_photos))
    outcome = run(
        "sfm", scene, tmp_path, "feature=opencv_sift", "task.mapper=auto", "feature.max_keypoints=400"
    )
    refined = rows(outcome, "sfm_each_model")["rendered", "refined"]
    assert mapper.call_count == 2 and refined["images"] == 7 and refined["auc_5deg"] > 90
    with pytest.raises(InputError, match=r"task\.mapper cannot be 'best'.*'paper', 'auto'"):
        run("sfm", scene, tmp_path, "task.mapper=best")


@pytest.mark.slow
@pytest.mark.parametrize("task", ["sfm", "triangulation", "localization", "refine"])
def test_a_scene_without_matches(scene, tmp_path, task):
    outcome = run(
        task, scene, tmp_path, "feature.peak_threshold=1", *["task.queries=1"] * (task == "localization")
    )
    assert list(outcome.failures.values()) == [
        "COLMAP built no model from the raw or the refined keypoints"
    ] * (task == "sfm")
    for row in outcome.rows:
        assert [row.metrics[key] for key in ("points", "with_pose", "matches") if key in row.metrics] == [0]


@pytest.mark.slow
def test_refine_saves_databases_and_keypoints_for_listed_pairs(scene, tmp_path):
    folder = shutil.copytree(scene / "images" / "dslr_images_undistorted", tmp_path / "photos")
    (folder / "pairs.txt").write_text("DSC_0001.png DSC_0000.png\nDSC_0000.png DSC_0001.png\n")
    found = rows(run("refine", folder, tmp_path, "pairs=list", "pairs.path=pairs.txt"), "refine")
    assert found["photos", "refined"]["inlier_pairs"] == 1
    saved = tmp_path / "run" / "scenes" / "photos"
    with h5py.File(saved / "keypoints.h5") as file, pycolmap.Database.open(saved / "refined.db") as db:
        points = db.read_keypoints(db.read_image_with_name("DSC_0001.png").image_id)
        assert points == pytest.approx(file["DSC_0001.png/keypoints"][:] + 0.5)
    with pycolmap.Database.open(saved / "raw.db") as db:
        assert (
            0
            < np.abs(db.read_keypoints(db.read_image_with_name("DSC_0001.png").image_id) - points).max()
            < 17
        )


@pytest.mark.slow
def test_a_scene_is_matched_by_its_list_or_if_it_is_large_by_retrieval(scene, tmp_path, monkeypatch):
    def chosen(*overrides):
        run("sfm", folder, tmp_path, *overrides)
        context, scene = evaluate.call_args.args
        return len(context.select_pairs(scene)), context.published_as(scene)

    assert read_scene(scene).published_as is None  # its photos are smaller than the paper's
    monkeypatch.setattr(Scene, "published_as", "Fountain")
    monkeypatch.setattr(Sfm, "evaluate", evaluate := Mock())
    monkeypatch.setattr(Context, "compare_scenes", Mock())
    folder = shutil.copytree(scene / "images" / "dslr_images_undistorted", tmp_path / "photos")
    assert chosen() == (21, "Fountain")
    count, paper = chosen("pairs.exhaustive_up_to=6", "pairs.neighbours=1")
    assert 4 <= count <= 7 and paper is None
    (folder / "match-list.txt").write_text("DSC_0001.png DSC_0000.png\n")
    assert chosen() == (1, None) and chosen("pairs=exhaustive") == (21, "Fountain")


@pytest.mark.slow
def test_colmaps_database_is_never_in_the_cache(scene, tmp_path, monkeypatch):
    monkeypatch.setattr(colmap, "count_verified", counted := Mock(wraps=colmap.count_verified))
    for task in ("refine", "triangulation"):
        run(task, scene, tmp_path, "feature.peak_threshold=1")
    assert counted.called and not any(tmp_path in call.args[0].parents for call in counted.call_args_list)


@pytest.mark.slow
def test_the_cache_follows_a_plug_ins_code_and_not_its_module(sequences, tmp_path, monkeypatch):
    calls, extract = [], Feature.extract
    monkeypatch.setattr(Feature, "extract", lambda self, image: calls.append(1) or extract(self, image))
    monkeypatch.setattr(Context, "locate", lambda *arguments: arguments[-1])
    monkeypatch.syspath_prepend(tmp_path)
    source, counts = Path(coarse.__file__).read_text(), []
    for name, text in {"first": source, "moved": source, "edited": source.replace("/ 3", "/ 3.01")}.items():
        (tmp_path / f"{name}_feature.py").write_text(text)
        importlib.invalidate_caches()
        run("match_filtering", sequences / "v_b", tmp_path, f"feature._target_={name}_feature.Coarse")
        counts.append(len(calls))
    assert counts == [6, 6, 12]


def test_a_stand_in_is_labelled_whatever_its_file_is_called(real_data, sequences, tmp_path, monkeypatch):
    (tmp_path / "d2_tf.pth").symlink_to(real_data / "weights/d2_standin.pth")
    monkeypatch.setenv("MVREF_WEIGHTS", str(tmp_path))
    outcome = run("match_filtering", sequences / "v_b", tmp_path, "feature=d2net", "feature.max_edge=48")
    assert all(row[1].startswith("d2net (stand-in d2_tf.pth ") for row in make_tables([outcome])[0].rows)


@pytest.mark.slow
def test_the_cache_follows_pixels_and_settings_and_survives_damage(sequences, tmp_path, monkeypatch):
    root, calls, extract = shutil.copytree(sequences / "v_b", tmp_path / "v_b"), [], Feature.extract
    monkeypatch.setattr(Feature, "extract", lambda self, image: calls.append(1) or extract(self, image))
    first = run("hpatches", root, tmp_path).rows
    damaged = next((tmp_path / "cache").glob("*/features/*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:500])
    assert run("hpatches", root, tmp_path).rows == first
    assert len(calls) == 6 + 1
    shutil.copy(sequences / "v_talent" / "2.png", root / "2.png")
    assert run("hpatches", root, tmp_path).rows != first
    assert len(calls) == 7 + 1
    run("hpatches", root, tmp_path, "feature.max_edge=200")
    assert len(calls) == 8 + 6


@pytest.mark.parametrize(
    ("task", "words"),
    [
        ("hpatches", "H_1_2.*download=true"),
        ("triangulation", "eth3d.net"),
        ("sfm", "local-feature-evaluation"),
    ],
)
def test_a_missing_dataset_shows_its_layout(tmp_path, task, words):
    (tmp_path / "empty").mkdir()
    for root in ("absent", "empty"):
        with pytest.raises(InputError, match=f"(?s){root}.*{words}"):
            run(task, tmp_path / root, tmp_path)


@pytest.mark.parametrize(
    "override",
    ["+refine.typo=1", "+feature.typo=1", "+task.typo=1", "seed=-1", "variant=raw", "feature.max_ratio=x"],
)
def test_a_bad_setting_is_refused(sequences, tmp_path, override):
    with pytest.raises(InputError, match=override.partition("=")[0].rpartition(".")[2]):
        run("hpatches", sequences, tmp_path, override)


def test_raw_sift_on_a_real_scene_is_within_3_percent_of_the_paper(real_data, tmp_path):
    found = rows(run("sfm", real_data / "scenes" / "Herz-Jesus-P8", tmp_path), "sfm_common_images")
    raw, refined = found["Herz-Jesus-P8", "raw"], found["Herz-Jesus-P8", "refined"]
    measured = [raw[key] for key in ("observations", "track_length", "reprojection_px")]
    assert measured == pytest.approx([15900, 4.10, 0.59], rel=0.03)
    assert refined["reprojection_px"] < 0.3
    # As delivered, so with the mapper's own calibration. Measured: 0.89, 0.91 and 0.34 of raw's errors.
    for key, share in (("position_mm", 0.95), ("rotation_deg", 0.96), ("focal_percent", 0.6)):
        assert refined[key] < share * raw[key]
    assert refined["observations"] > raw["observations"]


def test_queries_among_bare_walls_and_pipes_are_localised_no_worse_beyond_their_noise(real_data, tmp_path):
    outcome = run("localization", real_data / "eth3d" / "pipes", tmp_path)
    refined = [row for row in outcome.rows if row.variant == "refined"]
    assert [row.dataset for row in refined] == ["pipes", "pipes, reliable points"]
    assert all(row.metrics["with_pose"] == 10 for row in refined)
    assert all(row.gains[key][2] >= 0 for row in refined for key in ("auc_1cm", "auc_10cm"))
