"""Relative poses from every layout, and from precomputed matches."""

import pickle
import shutil
from itertools import combinations

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial.transform import Rotation

from mvref.aligners.base import UNRECORDED
from mvref.errors import InputError
from mvref.evaluation.datasets.posed_pairs import find_pair_sets, read_pair_set
from mvref.evaluation.metrics.curves import error_auc
from mvref.evaluation.metrics.two_view import estimate_pose, homography_error, pose_error
from mvref.io.hloc.matches import read_matched_points
from mvref.models.headers import shipped_weights
from mvref.models.storage import read_weights, write_weights
from tests.evaluation.coarse import COARSE
from tests.evaluation.worlds import SIZE, pose, rows, run, unproject, views, write_eth3d

NAMES = [f"Undistorted_SfM/0015/images/{number}.png" for number in range(3)]
PAIRS = list(combinations(range(3), 2))
TO_COLMAP = np.array([[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]])


def square(number):
    return np.vstack([pose(views()[number]), [0, 0, 0, 1]])


def relative(i, j):
    return square(j) @ np.linalg.inv(square(i))


def write_pairs(folder, layout="glue-factory"):
    for name, view in zip(NAMES, views(), strict=False):
        path = folder / ("" if layout == "loftr" else "images") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(view.image).save(path)
    matrices = [view.intrinsics + TO_COLMAP * (layout != "superglue") for view in views()[:3]]
    if layout == "loftr":
        index = {
            "image_paths": [*NAMES, None, "absent.png"],
            "intrinsics": [*matrices, None, matrices[0]],
            "poses": [*map(square, range(3)), None, square(3)],
            "pair_infos": [(np.array(pair), 0.5, None) for pair in (*PAIRS, (0, 4))],
        }
        (folder / "0015_0.1_0.3.npz").write_bytes(pickle.dumps(index))
        return folder
    if layout == "views":
        cameras = [f"PINHOLE {SIZE[0]} {SIZE[1]} {k[0, 0]} {k[1, 1]} {k[0, 2]} {k[1, 2]}" for k in matrices]
        poses = [" ".join(map(str, [*square(n)[:3, :3].flat, *square(n)[:3, 3]])) for n in range(3)]
        (folder / "views.txt").write_text("\n".join(map(" ".join, zip(NAMES, poses, cameras, strict=True))))
        (folder / "pairs.txt").write_text("".join(f"{NAMES[i]} {NAMES[j]}\n" for i, j in PAIRS))
        return folder
    lines = []
    for i, j in PAIRS:
        whole = relative(i, j)
        turns, numbers = (
            ([0, 0], whole.flat) if layout == "superglue" else ([], [*whole[:3, :3].flat, *whole[:3, 3]])
        )
        lines.append(
            " ".join(map(str, [NAMES[i], NAMES[j], *turns, *matrices[i].flat, *matrices[j].flat, *numbers]))
        )
    (folder / ("pairs_with_gt.txt" if layout == "superglue" else "pairs_calibrated.txt")).write_text(
        "\n".join(lines)
    )
    return folder


def true_matches(i, j, count=150):
    pixels = np.random.default_rng([i, j]).integers(20, np.subtract(SIZE, 20), (count, 2))
    points = unproject(views()[i], pixels, views()[i].depth[pixels[:, 1], pixels[:, 0]])
    projected = (points @ relative(i, j)[:3, :3].T + relative(i, j)[:3, 3]) @ views()[j].intrinsics.T
    return pixels.astype(float), projected[:, :2] / projected[:, 2:]


def write_dense(path, names, pairs=PAIRS):
    """Exact matches, as hloc's dense matching stores them. The first pair is stored the other way round."""
    with h5py.File(path, "w") as file:
        for i, j in [pairs[0][::-1], *pairs[1:]]:
            group = file.create_group("/".join(names[k].replace("/", "-") for k in (i, j)))
            group["keypoints0"], group["keypoints1"] = true_matches(i, j)
    return path


def test_the_area_is_the_published_one():
    # Lines from (0, 0) through (1, 1/4) to (3, 2/4), and then level up to 5.
    assert error_auc(np.array([3, np.inf, 1, 5]), 5) == pytest.approx(100 * (0.125 + 0.75 + 1) / 5)
    assert (error_auc(np.zeros(3), 1), error_auc(np.array([np.inf]), 1)) == (100, 0)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.floats(0, 89), st.floats(0, 89), st.sampled_from([-3, 0.1]))
def test_the_pose_error_is_the_larger_angle_whatever_the_scale_and_sign(turn, swing, scale):
    truth = np.column_stack([Rotation.from_rotvec([0.3, 0.2, 0.1]).as_matrix(), [1, 0, 0]])
    turned, swung = (Rotation.from_euler("z", angle, degrees=True).as_matrix() for angle in (turn, swing))
    found = np.column_stack([turned @ truth[:, :3], scale * swung @ truth[:, 3]])
    assert pose_error(found, truth) == pytest.approx(max(turn, swing), abs=1e-6)


@pytest.mark.parametrize("estimator", ["colmap", "opencv", "poselib"])
def test_estimators_find_the_pose_among_outliers_and_survive_degenerate_matches(estimator):
    if estimator == "poselib":
        pytest.importorskip("poselib")
    rng, truth = np.random.default_rng(0), relative(0, 1)[:3]
    planes = [
        (points - view.intrinsics[:2, 2]) / view.intrinsics.diagonal()[:2]
        for points, view in zip(true_matches(0, 1), views(), strict=False)
    ]
    planes[1][:40], planes[0][40] = rng.uniform(-0.4, 0.4, (40, 2)), np.nan
    assert pose_error(estimate_pose(estimator, *planes, 1e-4, 0), truth) < 0.05
    for few in (np.zeros((0, 2)), np.ones((4, 2)), np.zeros((9, 2))):
        assert pose_error(estimate_pose(estimator, few, few, 1e-3, 0), truth) > 1


def test_the_corner_error_is_in_pixels_at_480():
    points, sizes = np.random.default_rng(0).uniform(0, 900, (50, 2)), ((1000, 900), (1280, 960))
    assert homography_error(np.eye(3), points, points + np.array([3, 4]), sizes, 0) == pytest.approx(2.5)
    assert homography_error(np.eye(3), points[:3], points[:3], sizes, 0) == np.inf


@pytest.mark.parametrize("layout", ["glue-factory", "views", "superglue", "loftr"])
def test_every_layout_gives_the_true_cameras(tmp_path, layout):
    found = read_pair_set(write_pairs(tmp_path, layout))
    assert (found.absent, found.megadepth_scenes) == (layout == "loftr", {"0015"})
    for pair, (i, j) in zip(found.pairs, PAIRS, strict=True):
        np.testing.assert_allclose(pair.cam1_from_cam0, relative(i, j)[:3], atol=1e-6)
        np.testing.assert_allclose(pair.cameras[1].matrix, views()[j].intrinsics)


@pytest.mark.parametrize("below", ["", "scannet_test_1500"])
def test_loftrs_scannet_gives_the_true_cameras_from_its_indices_or_from_its_scenes(tmp_path, below):
    scene, matrix = tmp_path / below / "scene0707_00", views()[0].intrinsics
    for part in ("color", "pose", "intrinsic"):
        (scene / part).mkdir(parents=True)
    for number in range(2):
        Image.fromarray(views()[number].image).save(scene / f"color/{15 * number}.jpg")
        np.savetxt(scene / f"pose/{15 * number}.txt", np.linalg.inv(square(number)))
    with pytest.raises(InputError, match="assets/scannet_test_1500"):
        read_pair_set(tmp_path)
    names = np.uint16([[707, 0, 0, 15], [708, 0, 0, 15]])
    if below:
        np.savez(tmp_path / "test.npz", name=names)
        np.savetxt(scene / "intrinsic/intrinsic_color.txt", np.pad(matrix, (0, 1)))
    else:
        np.savez(tmp_path / "test.npz", name=names, rel_pose=[relative(0, 1)[:3].ravel()] * 2)
        np.savez(
            tmp_path / "intrinsics.npz", scene0707_00=np.diag([640 / SIZE[0], 480 / SIZE[1], 1]) @ matrix
        )
    found = read_pair_set(*find_pair_sets(tmp_path))
    assert (len(found.pairs), found.absent) == (1, 1)
    np.testing.assert_allclose(found.pairs[0].cam1_from_cam0, relative(0, 1)[:3], atol=1e-6)
    np.testing.assert_allclose(found.pairs[0].cameras[1].matrix, matrix)


@pytest.mark.slow
def test_an_empty_list_of_pairs_is_refused(scene, tmp_path):
    (write_pairs(tmp_path / "set") / "pairs_calibrated.txt").write_text("\n")
    assert "has no pairs" in run("relative_pose", tmp_path / "set", tmp_path).failures["set"]
    outcome = run("sfm", scene, tmp_path, "pairs=list", f"pairs.path='{tmp_path}/set/pairs_calibrated.txt'")
    assert not outcome.rows and "lists no pair" in outcome.failures["rendered"]


def test_glue_factorys_predictions_are_joined_by_matches0(tmp_path):
    points0, points1 = true_matches(0, 1)
    order = np.random.default_rng(0).permutation(150)[:140]
    matches0 = np.full(150, -1)
    matches0[order] = np.arange(140)
    with h5py.File(tmp_path / "predictions.h5", "w") as file:
        group = file.create_group("a-0.jpg/a-1.jpg")
        group["keypoints0"], group["keypoints1"], group["matches0"] = (
            points0 + 0.5,
            points1[order] + 0.5,
            matches0,
        )
    (found,) = read_matched_points(tmp_path / "predictions.h5", [("a/1.jpg", "a/0.jpg")]).values()
    np.testing.assert_allclose(found, [points1[matches0 >= 0], points0[matches0 >= 0]], atol=1e-4)


@pytest.mark.parametrize(
    ("field", "value", "words"),
    [
        (31, "", "32, 36 or 38"),
        (5, "x", "convert"),
        (31, "nan", "finite"),
        (20, "7", "rotation"),
        (4, "900", "resized"),
    ],
)
def test_a_bad_line_is_named(tmp_path, field, value, words):
    path = write_pairs(tmp_path) / "pairs_calibrated.txt"
    first, second, _ = (line.split() for line in path.read_text().splitlines())
    second[field] = value
    path.write_text(f"{' '.join(first)}\n{' '.join(second)}")
    with pytest.raises(InputError, match=f"pairs_calibrated.txt, line 2: .*{words}"):
        read_pair_set(tmp_path)


@pytest.mark.slow
def test_refinement_gains_alike_on_a_scene_and_on_its_list_of_pairs(tmp_path):
    write_eth3d(tmp_path / "data/scene", 3, scan=False)
    write_pairs(tmp_path / "data/listed")
    outcome = run(
        "relative_pose", tmp_path / "data", tmp_path, COARSE, "task.thresholds_px=[0.001,1]", "task.seeds=2"
    )
    found = rows(outcome, "relative_pose")
    raw, refined = found["listed", "raw"], found["listed", "refined"]
    assert refined["median_deg"] < raw["median_deg"] / 3 and refined["auc_1deg"] > raw["auc_1deg"] + 20
    assert (refined["pairs"], refined["ransac_px"]) == (3, 1)
    assert found["scene", "refined"] == pytest.approx(refined, abs=0.5)
    assert "listed: 3 pairs. The benchmarks have 1500." in outcome.notes


@pytest.mark.slow
def test_a_dense_matchers_points_are_taken_and_absent_pairs_fail(tmp_path):
    folder = write_pairs(tmp_path / "listed")
    write_dense(folder / "dense.h5", NAMES, PAIRS[:2])
    outcome = run(
        "relative_pose", folder, tmp_path, "precomputed.matches=dense.h5", "feature=surf", "task.seeds=1"
    )
    assert rows(outcome, "relative_pose")["listed", "raw"]["auc_0.5deg"] == pytest.approx(200 / 3, abs=0.5)
    assert (outcome.label, outcome.ignored) == ("dense", {"feature": "surf"})
    assert any("1 of 3 pairs have no precomputed matches" in note for note in outcome.notes)


@pytest.mark.slow
def test_precomputed_points_at_another_size_are_refused(tmp_path):
    folder = write_pairs(tmp_path / "listed")
    with h5py.File(write_dense(folder / "dense.h5", NAMES), "r+") as file:
        file.visititems(lambda _, item: item.write_direct(0.8 * item[:]) if hasattr(item, "shape") else None)
    outcome = run("relative_pose", folder, tmp_path, "precomputed.matches=dense.h5")
    assert not outcome.rows and "dense.h5: the keypoints do not fit the photos" in outcome.failures["listed"]


@pytest.mark.slow
def test_hloc_files_serve_a_scene_and_are_not_taken_for_another(tmp_path):
    shutil.copytree(write_eth3d(tmp_path / "data/a", 3, scan=False), tmp_path / "data/b")
    names = [f"dslr_images_undistorted/DSC_{number:04d}.png" for number in range(3)]
    points = [*true_matches(0, 1), true_matches(0, 1)[0]]
    with h5py.File(tmp_path / "f.h5", "w") as features, h5py.File(tmp_path / "m.h5", "w") as matches:
        for name, own in zip(names, [points[0], points[1][::-1], points[2]], strict=True):
            features[f"{name}/keypoints"] = own
        matches["/".join(name.replace("/", "-") for name in names[1::-1]) + "/matches0"] = np.arange(150)[
            ::-1
        ]
    files = f"precomputed.features='{tmp_path}/f.h5'", f"precomputed.matches='{tmp_path}/m.h5'"
    outcome = run("refine", tmp_path / "data", tmp_path, *files)
    assert rows(outcome, "refine")["a", "raw"]["inlier_matches"] == 150
    assert "store it under its scene's name too" in outcome.failures["b"]


@pytest.mark.slow
def test_hpatches_takes_one_file_for_all_sequences(sequences, tmp_path):
    points = np.random.default_rng(0).uniform(30, 160, (30, 2))
    with h5py.File(tmp_path / "dense.h5", "w") as file:
        for k in range(2, 7):
            mapped = np.c_[points, np.ones(30)] @ np.loadtxt(sequences / f"v_b/H_1_{k}").T
            group = file.create_group(f"v_b-1.png/v_b-{k}.png")
            group["keypoints0"], group["keypoints1"] = points, mapped[:, :2] / mapped[:, 2:] + 1
    outcome = run(
        "hpatches", sequences, tmp_path, f"precomputed.matches='{tmp_path}/dense.h5'", "scenes=[v_b,v_c]"
    )
    raw, refined = (rows(outcome, "hpatches_sequences")["v_b", variant] for variant in ("raw", "refined"))
    assert (raw["mma_1px"], raw["mma_3px"]) == (0, 100) and refined["mma_0.5px"] > 70
    assert "has no pair of the images" in outcome.failures["v_c"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenes", "warning"),
    [
        ({"training": ["0001"], "validation": ["0015"]}, "have seen 0015 in validation"),
        ({"training": ["listed"]}, "have seen listed in training"),
        ({"training": ["0001"], UNRECORDED: []}, "may have seen"),
        (None, "may have seen"),
        ({"training": ["0001"]}, None),
    ],
)
def test_weights_that_have_seen_the_benchmark_are_refused_or_marked(
    tmp_path, capsys, monkeypatch, scenes, warning
):
    header, tensors = read_weights(shipped_weights("learned"))
    del header["scenes"]
    write_weights(header | ({"scenes": scenes} if scenes else {}), tensors, tmp_path / "weights")
    monkeypatch.setattr("mvref.evaluation.context.Context.locate", lambda *arguments: arguments[-1])
    options = "refine.aligner=learned", f"refine.weights='{tmp_path}/weights'", "feature.peak_threshold=1"
    folder = write_pairs(tmp_path / "listed")
    is_seen = (warning or "").startswith("have seen")
    if is_seen:
        refused = run("relative_pose", folder, tmp_path, *options)
        assert not refused.rows and warning in refused.failures["listed"]
    outcome = run("relative_pose", folder, tmp_path, *options, f"allow_seen={is_seen}")
    for name in ("report.html", "results.csv", "results.tex"):
        assert ("(has seen " in (tmp_path / "run" / name).read_text()) == is_seen
    notes = [note for note in outcome.notes if "weights" in note]
    assert [warning in note for note in notes] == [True] * bool(warning)
    assert capsys.readouterr().err == "".join(f"warning: {note}\n" for note in notes)


@pytest.mark.parametrize(
    "override",
    [
        "task.estimator=best",
        "task.seeds=0",
        "task.thresholds_px=[]",
        "task.thresholds_px=x",
        "precomputed.features=f",
    ],
)
def test_a_bad_setting_is_refused(tmp_path, override):
    with pytest.raises(InputError, match=override.partition("=")[0]):
        run("relative_pose", tmp_path, tmp_path, override)


def test_the_real_lists_and_indices_are_read(real_data, tmp_path):
    assert len(read_pair_set(real_data / "scannet").pairs) == 15
    found = rows(run("relative_pose", real_data / "megadepth", tmp_path, "task.seeds=1"), "relative_pose")
    assert found["megadepth", "refined"]["median_deg"] < 1
