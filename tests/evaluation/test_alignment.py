import shutil
from dataclasses import replace

import cv2
import h5py
import numpy as np
import pytest
from PIL import Image

import mvref
from mvref.aligners import create_aligner
from mvref.evaluation.alignment import rendered
from mvref.evaluation.alignment.pairs import TruePair, crops
from mvref.evaluation.alignment.scores import Aligned, measure, score
from mvref.evaluation.job import evaluate
from mvref.io.colmap.model import model_of
from mvref.io.depth_maps import list_depth_maps, write_depth_maps
from mvref.photogrammetry.formats.transforms import transforms_text
from tests.evaluation.worlds import SIZE, configured, rows, run, texture, views, write_sequence

FEW = "feature=opencv_sift", "feature.max_keypoints=250"


@pytest.fixture(scope="module")
def pair():
    return rendered.render_pair("curved", [texture()], 0, (256, 192), 150)


def test_the_measures_of_known_errors():
    def along_x(*values):
        return np.column_stack([values, np.zeros(len(values))])

    truth, image = along_x(0, 0, 0, 0, 0, 0, np.nan), np.zeros((9, 9, 3), np.uint8)
    pair = TruePair.from_truth(
        "a", "b", [image] * 2, [np.zeros((7, 2)), along_x(3, 3, 1, 1.5, 9, 20, 0)], truth
    )
    aligned = Aligned(along_x(0.1, 0.7, 2.5, 1.5, 0, 20, 5), np.array([0.9, 0.5, 0.1, 0, 1, 0, 1]), 1.0)
    within = {"within_0.25px": 25, "within_0.5px": 25, "within_1px": 50, "within_2px": 75}
    rest = {"median_px": 1.1, "worse": 25, "left_alone": 25, "wrong_moved": 50, "ranking": 1}
    assert measure(pair, aligned) == pytest.approx(within | rest)
    assert measure(pair, aligned, np.arange(7) < 2)["within_1px"] == 100


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wide", "curved"])
def test_the_rendered_truth_is_where_the_images_agree(kind, monkeypatch):
    """Without noise, patches differ less there than a fifth of a pixel to any side."""
    exact = lambda fine, size, *_, **__: cv2.resize(fine, size, interpolation=cv2.INTER_AREA)  # noqa: E731
    monkeypatch.setattr(rendered, "_photograph", exact)
    pair = rendered.render_pair(kind, [texture()], 1, (320, 240), 300)
    clear = np.flatnonzero(pair.fixable & (pair.edge_distance > 8))
    image0, image1 = (cv2.GaussianBlur(np.float32(one), (0, 0), 0.7) for one in (pair.image0, pair.image1))
    sources = np.array(crops(image0, pair.points0[clear], np.linalg.inv(pair.shapes[clear]), 5))
    differences = [
        np.abs(sources - crops(image1, pair.truth[clear] + shift, np.eye(2), 5)).mean(axis=(1, 2, 3))
        for shift in [(0, 0), (0.2, 0), (-0.2, 0), (0, 0.2), (0, -0.2)]
    ]
    assert len(clear) > 20 and np.mean(differences, axis=1).argmin() == 0
    assert np.median(differences[0]) < 5


@pytest.mark.slow
def test_a_seed_fixes_a_pair_with_rough_starts_and_wrong_matches(pair):
    again, other = (rendered.render_pair("curved", [texture()], seed, (256, 192), 150) for seed in (0, 1))
    np.testing.assert_equal(again.arrays(), pair.arrays())
    assert not np.array_equal(other.image0, pair.image0)
    assert pair.fixable.sum() > 20 and (pair.errors(pair.points1) > 20).sum() > 20
    assert (
        score(None, [pair])["within_1px"] + 20 < score(create_aligner(mvref.Options()), [pair])["within_1px"]
    )


@pytest.mark.slow
def test_the_benchmark_changes_only_with_its_version():
    pair = rendered.benchmark_pair("sun", 0)
    assert rendered.VERSION == 1
    found = [pair.image0.mean(), pair.image0.std(), pair.image1.mean(), pair.image1.std()]
    assert found == pytest.approx([123.42, 60.51, 115.53, 57.78], abs=0.1)


@pytest.mark.slow
def test_the_task_needs_no_data(tmp_path):
    settings = (
        "task=alignment",
        "task.pairs=1",
        "scenes=[night,edges]",
        f"cache_dir='{tmp_path}'",
        "threads=1",
    )
    outcome = evaluate(configured(*settings, "refine.aligner=affine"), tmp_path / "run")
    raw, refined = (rows(outcome, "alignment")["all", variant] for variant in ("raw", "refined"))
    assert raw["within_1px"] + 20 < refined["within_1px"] and refined["ranking"] > 0.2
    assert refined["matches_per_second"] > 0 and not outcome.failures
    for table in ("groups", "start", "scale", "viewpoint", "edge"):
        bins = rows(outcome, f"alignment_{table}")
        assert sum(row["matches"] for (_, variant), row in bins.items() if variant == "raw") == raw["matches"]
    edges = rows(outcome, "alignment_edge")
    assert edges["0 to 4 px", "refined"]["within_1px"] < edges["over 16 px", "refined"]["within_1px"]
    assert "The worst match" in (tmp_path / "run/report.html").read_text()


def write_pair(folder, name, pair):
    folder.mkdir(parents=True, exist_ok=True)
    for side, image in enumerate((pair.image0, pair.image1)):
        Image.fromarray(image).save(folder / f"{name}.{side}.jpg", quality=95)
    np.save(folder / f"{name}.npy", np.hstack([pair.points0, pair.points1, pair.truth]))


@pytest.mark.slow
def test_listed_pairs_whose_truth_does_not_fit_are_refused_by_name(pair, tmp_path):
    folder = tmp_path / "pairs/some"
    bad = {
        "shifted": (replace(pair, truth=pair.truth + 4), "px away"),
        "other": (replace(pair, image1=pair.image1[::-1, ::-1]), "does not fit"),
        "cropped": (replace(pair, image1=pair.image1[:90]), "outside an image"),
        "unknown": (replace(pair, truth=pair.truth * np.nan), "places only 0"),
        "narrow": (replace(pair, truth=pair.truth[:, :1]), "expected rows"),
        "lonely": (pair, "lonely.1.jpg"),
    }
    for name, (spoilt, _) in (bad | {"good": (pair, "")}).items():
        write_pair(folder, name, spoilt)
    (folder / "lonely.1.jpg").unlink()
    outcome = run("alignment", folder.parent, tmp_path)
    assert {
        name: words in outcome.failures[f"some/{name}"] for name, (_, words) in bad.items()
    } == dict.fromkeys(bad, True)
    assert rows(outcome, "alignment")["all but 6 refused", "refined"]["pairs"] == 1


@pytest.mark.slow
def test_a_sequence_with_one_wrong_homography(tmp_path):
    folder = write_sequence(tmp_path / "v_a")
    shutil.copy(folder / "H_1_2", folder / "H_1_3")
    outcome = run("alignment", folder, tmp_path, *FEW, "task.pairs=3")
    assert list(outcome.failures) == ["v_a/1-3"]
    assert rows(outcome, "alignment")["all but 1 refused", "refined"]["median_px"] < 0.1
    assert not rows(outcome, "alignment_edge")


def write_export(folder, cameras, suffix):
    """Depth maps of floats are smaller than their photos, as those of large photos are."""
    (folder / "images").mkdir(parents=True)
    model, path = (
        model_of({f"{n}.png": camera for n, camera in enumerate(cameras)}),
        folder / "transforms.json",
    )
    path.write_text(transforms_text(model, path, folder / "images"))
    for number, view in enumerate(views()[: len(cameras)]):
        Image.fromarray(view.image).save(folder / f"images/{number}.png")
        write_depth_maps(view.depth, folder, f"{number}{suffix}", SIZE, (), edge=300)
    list_depth_maps(folder, suffix)


@pytest.mark.slow
def test_exports_with_depth(tmp_path):
    first, second, third = (view.camera for view in views()[:3])
    write_export(tmp_path / "sets/good", [first, second], ".depth.png")
    write_export(tmp_path / "sets/reduced", [first, second], ".depth.npy")
    write_export(tmp_path / "sets/misplaced", [first, third], ".depth.png")
    outcome = run("alignment", tmp_path / "sets", tmp_path, *FEW)
    assert [name.split("/")[0] for name in outcome.failures] == ["misplaced"]
    refined = rows(outcome, "alignment")["all but 1 refused", "refined"]
    assert refined["pairs"] == 2 and refined["median_px"] < 0.15


@pytest.mark.slow
def test_megadepth(tmp_path):
    root, both = tmp_path / "megadepth", views()[:2]
    images = [f"Undistorted_SfM/0015/images/{number}.png" for number in (0, 1)]
    depths = [f"depth_undistorted/0015/{number}.h5" for number in (0, 1)]
    for name in (images[0], depths[0], "scene_info/0015.npz"):
        (root / name).parent.mkdir(parents=True)
    for view, image, depth in zip(both, images, depths, strict=True):
        Image.fromarray(view.image).save(root / image)
        with h5py.File(root / depth, "w") as file:
            file["depth"] = view.depth
    cameras = {
        "intrinsics": [view.camera.camera.to_colmap().calibration_matrix() for view in both],
        "poses": [view.cam_from_world for view in both],
    }
    np.savez(
        root / "scene_info/0015.npz",
        image_paths=images,
        depth_paths=depths,
        overlap_matrix=1 - np.eye(2),
        **cameras,
    )
    assert rows(run("alignment", root, tmp_path, *FEW), "alignment")["all", "refined"]["median_px"] < 0.15


@pytest.mark.slow
def test_a_folder_with_no_pairs_is_refused_with_the_layouts(tmp_path):
    with pytest.raises(mvref.InputError, match=r"NAME\.0\.jpg"):
        run("alignment", tmp_path, tmp_path)


def test_real_pairs_score_as_refine_pair_leaves_them(real_data, tmp_path):
    found = rows(run("alignment", real_data / "matches", tmp_path, "task.pairs=2"), "alignment_groups")
    for group in ("light", "wide", "degraded"):
        shares = []
        for path in sorted((real_data / "matches" / group).glob("*.npy"))[:2]:
            points0, points1, truth = np.hsplit(np.load(path).astype(float), 3)
            images = (
                cv2.imread(str(path.with_suffix(f".{side}.jpg")), cv2.IMREAD_COLOR_RGB) for side in "01"
            )
            ends = mvref.refine_pair(*images, points0, points1, aligner="affine")
            before, after = (np.hypot(*(points - truth).T) for points in (points1, ends))
            shares.append(
                100
                * np.array([before < 1, after < 1, after < 0.5, after > before + 1])[:, before < 8].mean(1)
            )
        refined = [found[group, "refined"][key] for key in ("within_1px", "within_0.5px", "worse")]
        assert [found[group, "raw"]["within_1px"], *refined] == pytest.approx(np.mean(shares, axis=0))
