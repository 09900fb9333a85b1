import shutil

import cv2
import numpy as np
import pytest

import mvref
from mvref.aligners.affine import AffineAligner
from mvref.aligners.base import PairMatches
from mvref.colmap_api import pycolmap
from mvref.io.images.image_set import read_image
from mvref.options import Options
from mvref.patches.search import Search
from tests.bent_views import bent_views, disagreements
from tests.io.samples import database_keypoints, sample, write_database, write_images

SMALL = 512, ((560, 520), (520, 540), (540, 560), (530, 530))
LARGE = 1700, ((1801, 1650), (1400, 1703), (2405, 1733), (1650, 1650))
both_aligners = pytest.mark.parametrize("aligner", ["affine", "learned"])


def assert_exact(keypoints, bends):
    errors = disagreements(keypoints, bends)
    assert np.median(errors) < 0.1
    assert (errors < 0.5).mean() > 0.9


@both_aligners
def test_views_agree_through_arrays(aligner):
    scene, bends = bent_views(*SMALL)
    assert np.median(disagreements(scene.keypoints, bends)) > 2
    assert_exact(scene.refine(aligner=aligner), bends)


@pytest.mark.parametrize(("aligner", "max_edge"), [("affine", 1600), ("affine", 700), ("learned", 1600)])
def test_views_agree_through_a_database_of_large_images(tmp_path, aligner, max_edge):
    scene, bends = bent_views(*LARGE)
    database = write_database(tmp_path / "raw.db", scene, ids=(1, 2, 3, 4))
    images = write_images(tmp_path, scene.images)
    mvref.refine_colmap(
        images, database, tmp_path / "out.db", verify=False, aligner=aligner, max_edge=max_edge
    )
    assert_exact(
        {name: points - 0.5 for name, points in database_keypoints(tmp_path / "out.db").items()}, bends
    )


@both_aligners
@pytest.mark.parametrize("count", [1, 3])
def test_a_lone_match_is_found_upside_down(aligner, count):
    scene, bends = bent_views(*SMALL)
    points0, points1 = scene.keypoints["0.png"][:count], scene.keypoints["2.png"][:count]
    found = mvref.refine_pair(scene.images["0.png"], scene.images["2.png"], points0, points1, aligner=aligner)
    assert disagreements({"0.png": points0, "2.png": found}, bends).max() < 0.3


@both_aligners
@pytest.mark.parametrize("scale", [0.45, 2.0])
def test_lone_matches_are_found_across_a_change_of_scale(aligner, scale):
    image = sample().images["a.png"]
    other = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    errors = []
    for point in sample().keypoints["a.png"][:9, None]:
        truth = (point + 0.5) * scale - 0.5
        errors.append(
            np.linalg.norm(mvref.refine_pair(image, other, point, truth + 1, aligner=aligner) - truth)
        )
    assert np.mean(np.less(errors, 0.5)) > 0.75


def test_enlarged_and_compressed_photos_are_aligned_at_their_own_scale(monkeypatch):
    scene, bends = bent_views(*SMALL)
    names = "0.png", "1.png"
    enlarged = (
        cv2.resize(scene.images[name], None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC) for name in names
    )
    images = [cv2.imdecode(cv2.imencode(".jpg", i, [cv2.IMWRITE_JPEG_QUALITY, 20])[1], 0) for i in enlarged]
    points0 = scene.keypoints["0.png"].astype(float)
    truth = 4 * bends["1.png"].from_photo(bends["0.png"].to_photo(points0)) + 1.5
    start = truth + np.random.default_rng(0).normal(0, 2, truth.shape)

    def error():
        found = mvref.refine_pair(*images, 4 * points0 + 1.5, start, max_edge=2400)
        return np.linalg.norm(found - truth, axis=1).mean()

    widened = error()
    monkeypatch.setattr(Search, "widen", lambda self, points0, *rest: np.zeros(len(points0), int))
    assert widened < 0.75 * error() < 1


def test_a_large_keypoint_on_a_bare_wall_takes_a_window_of_its_size():
    rng = np.random.default_rng(0)
    wall = cv2.GaussianBlur(rng.normal(size=(500, 500)), (0, 0), 10)
    aligner = AffineAligner(Options())
    noisy = (128 + 12 * wall / wall.std() + rng.normal(0, 3, wall.shape) for _ in range(2))
    views = [aligner.prepare(image.astype(np.uint8)) for image in noisy]
    errors = {2.0: [], 40.0: []}
    for point in rng.uniform(150, 350, (12, 1, 2)):  # one at a time, so that only the radius can tell
        for radius, own in errors.items():
            flows = aligner.align(*views, PairMatches(point, point + 2, None, np.array([radius])))
            own.append(np.linalg.norm(flows.offsets[0, 0, 1, 1] + 2))
    assert np.median(errors[40.0]) < 0.4 * np.median(errors[2.0])


@both_aligners
def test_unrelated_images_move_few_keypoints(aligner):
    rng = np.random.default_rng(0)
    image0, image1 = (
        cv2.GaussianBlur(rng.integers(0, 256, (300, 300), np.uint8), (0, 0), 1) for _ in range(2)
    )
    points = rng.uniform(20, 280, (200, 2))
    assert (mvref.refine_pair(image0, image1, points, points, aligner=aligner) != points).any(
        axis=1
    ).mean() < 0.1


@both_aligners
@pytest.mark.parametrize(("sequence", "gain"), [("i_leuven", 0.3), ("v_churchill", 0.3), ("i_pool", 0.08)])
def test_real_sequences_improve(real_data, aligner, sequence, gain):
    folder, rows = (
        real_data / "hpatches" / sequence,
        np.load(real_data / "pairs" / f"{sequence}.npz")["xfeat_3"],
    )
    points0, points1 = rows[:, :2].astype(float), rows[:, 2:].astype(float)
    truth = cv2.perspectiveTransform(points0[None], np.loadtxt(folder / "H_1_3"))[0]
    images = (read_image(folder / f"{index}.png", color=True) for index in (1, 3))
    refined = mvref.refine_pair(*images, points0, points1, aligner=aligner)
    before, after = ((np.linalg.norm(points - truth, axis=1) < 1.5).mean() for points in (points1, refined))
    assert after > before + gain


def test_a_real_scene_reconstructs_with_a_third_of_the_error(real_data, tmp_path):
    scene = real_data / "scenes" / "Herz-Jesus-P8"
    shutil.copyfile(scene / "superpoint.db", tmp_path / "raw.db")
    mvref.refine_colmap(scene / "images", tmp_path / "raw.db", tmp_path / "refined.db")
    options = pycolmap.IncrementalPipelineOptions(random_seed=0, extract_colors=False, num_threads=1)
    model = pycolmap.incremental_mapping(tmp_path / "refined.db", scene / "images", tmp_path, options)[0]
    assert model.compute_num_observations() > 17_500
    assert model.compute_mean_reprojection_error() < 0.33


@both_aligners
def test_a_keypoint_near_a_depth_edge_follows_its_own_surface(aligner, monkeypatch):
    rng = np.random.default_rng(0)
    near, far = (cv2.GaussianBlur(rng.integers(0, 256, (400, 200), np.uint8), (0, 0), 1) for _ in range(2))
    posts = np.abs(np.arange(200) % 40 - 20) <= 5
    images = np.where(posts, near, far), np.where(posts, near, np.roll(far, 2, axis=0))
    points = np.array([(x, y) for x in range(20, 200, 40) for y in range(30, 380, 30)], float)
    start = points + rng.normal(0, 0.5, points.shape)

    def error(aligner):
        found = mvref.refine_pair(*images, points, start, aligner=aligner)
        return np.median(np.linalg.norm(found - points, axis=1))

    focused = error(aligner)
    monkeypatch.setattr(Search, "focus", lambda self, points, fit, rows: rows[:0])
    assert focused < 0.7 * error("affine")
