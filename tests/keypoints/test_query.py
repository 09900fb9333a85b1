import numpy as np
import pytest
from PIL import Image

import mvref
from mvref.aligners.affine import AffineAligner
from mvref.colmap_api import pycolmap
from mvref.geometry.depth import depth_at
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import MatchedKeypoints
from mvref.keypoints.photo_check import warn_of_mismatch
from tests.colmap_models import add_camera, add_image
from tests.evaluation.worlds import SIZE, pose, unproject, views
from tests.io.samples import sample


def project(view, points):
    pixels = (points @ pose(view)[:, :3].T + pose(view)[:, 3]) @ view.intrinsics.T
    return pixels[:, :2] / pixels[:, 2:]


@pytest.fixture(scope="module")
def case():
    """Arguments whose stored 2D points are 2 px off, and the true positions in the query."""
    rng, (query, *others) = np.random.default_rng(0), views()[:3]
    truth = rng.uniform(70, np.subtract(SIZE, 70), (150, 2))
    truth = truth[np.isfinite(depth_at(query.depth, truth))]
    points = (unproject(query, truth, depth_at(query.depth, truth)) - pose(query)[:, 3]) @ pose(query)[:, :3]
    model = pycolmap.Reconstruction()
    for number, view in enumerate(others, start=1):
        camera = pycolmap.Camera(camera_id=number, model="PINHOLE", width=SIZE[0], height=SIZE[1])
        camera.params = view.intrinsics[[0, 1, 0, 1], [0, 1, 2, 2]] + [0, 0, 0.5, 0.5]
        add_camera(model, camera)
        stored = np.vstack([project(view, points) + 2.5, [[5, 5]]])  # the last has no 3D point
        image = pycolmap.Image(name=f"{number}.png", keypoints=stored, camera_id=number, image_id=number)
        add_image(model, image, pycolmap.Rigid3d(pose(view)))
    for index, point in enumerate(points):
        model.add_point3D(point, pycolmap.Track([pycolmap.TrackElement(number, index) for number in (1, 2)]))
    rows = np.repeat(np.arange(len(points))[:, None], 2, axis=1)
    arguments = {
        "query": query.image,
        "keypoints": truth + rng.normal(0, 1, truth.shape),
        "model": model,
        "images": {"1.png": others[0].image, "2.png": others[1].image},
        "matches": {"1.png": rows, "2.png": rows},
    }
    return arguments | {"aligner": "affine", "threads": 1}, truth


def test_keypoints_move_to_the_3d_points_and_not_to_the_stored_2d_points(case):
    arguments, truth = case
    before = arguments["keypoints"].copy()
    found = mvref.refine_query(**arguments)
    assert found.keypoint_indices.tolist() == list(range(len(truth)))
    assert np.median(np.linalg.norm(found.points2d - truth, axis=1)) < 0.15
    assert project(views()[0], found.points3d) == pytest.approx(truth)
    assert np.array_equal(arguments["keypoints"], before)


@pytest.mark.parametrize(
    ("usual", "first", "reliable"), [(0.2, 1.5, False), (0.2, 0.9, True), (0.8, 1.5, True), (-1, -1, True)]
)
def test_a_point_that_the_model_fits_unusually_badly_is_unreliable(case, usual, first, reliable):
    arguments, truth = case
    model = pycolmap.Reconstruction(arguments["model"])
    for point_id, point in model.points3D.items():
        point.error = first if point_id == 1 else usual
    found = mvref.refine_query(**arguments | {"model": model})
    assert found.reliable.tolist() == [reliable] + [True] * (len(truth) - 1)
    few = {name: rows[:6] for name, rows in arguments["matches"].items()}
    assert mvref.refine_query(**arguments | {"model": model, "matches": few}).reliable.tolist() == [True] * 6


def test_folders_give_the_same_as_objects(case, tmp_path):
    arguments, _ = case
    arguments["model"].write(tmp_path)
    for name, image in (arguments["images"] | {"q.png": arguments["query"]}).items():
        Image.fromarray(image).save(tmp_path / name)
    found = mvref.refine_query(
        **arguments | {"query": tmp_path / "q.png", "model": tmp_path, "images": tmp_path}
    )
    assert found.points2d == pytest.approx(mvref.refine_query(**arguments).points2d)


def test_each_3d_point_is_a_hypothesis_with_a_weighted_mean_offset(case, monkeypatch):
    arguments, truth = case

    offsets = iter([[1.0, 0], [0, 2.0]])

    def locate(self, source, query, matches):
        return np.tile(next(offsets), (len(matches), 1)), np.tile([1.0, 0, 1], (len(matches), 1))

    monkeypatch.setattr(AffineAligner, "locate_with_information", locate)
    matches = {
        "1.png": [[0, 0], [1, 1], [2, len(truth)]],
        "2.png": [[0, 0], [1, 5]],
        "unregistered.png": [[3, 3]],
    }
    found = mvref.refine_query(
        **arguments | {"matches": matches}, scores={"1.png": [0.9, 1, 1], "2.png": [0.3, 1]}
    )
    assert found.keypoint_indices.tolist() == [0, 1, 1]
    assert found.point3d_ids.tolist() == [1, 2, 6]
    assert found.points2d - arguments["keypoints"][[0, 1, 1]] == pytest.approx(
        np.array([[0.75, 0.5], [1, 0], [0, 2]]), abs=0.01
    )


def test_a_point_stays_put_in_a_direction_that_no_patch_fixes(case, monkeypatch):
    arguments, _ = case

    def locate(self, source, query, matches):
        return np.ones((len(matches), 2)), np.tile([1.0, 0, 1e-6], (len(matches), 1))

    monkeypatch.setattr(AffineAligner, "locate_with_information", locate)
    shifts = mvref.refine_query(**arguments).points2d - arguments["keypoints"]
    np.testing.assert_allclose(shifts, np.tile([1, 0], (len(shifts), 1)), atol=0.01)


def test_each_image_is_prepared_once(case, monkeypatch):
    calls, prepare = [], AffineAligner.prepare
    monkeypatch.setattr(AffineAligner, "prepare", lambda *arguments: calls.append(1) or prepare(*arguments))
    mvref.refine_query(**case[0])
    assert len(calls) == 3


def test_an_aligner_with_other_features_is_not_given_the_checks_photos():
    class Other(AffineAligner):
        def features(self, grey):
            return -super().features(grey)

    scene, shared = sample(), {}
    grid = np.mgrid[20:220:15, 20:160:15].reshape(2, -1).T.astype(float)  # which shows no frame
    images = ImageSet(dict.fromkeys("ab", scene.images["a.png"]))
    matched = MatchedKeypoints(dict.fromkeys("ab", grid), {("a", "b"): np.c_[: len(grid), : len(grid)]})
    for kind in (Other, AffineAligner):
        assert not warn_of_mismatch(images, matched, kind(mvref.Options()), shared)
        assert len(shared) == (0 if kind is Other else 2)


def test_what_cannot_be_aligned_stays_put(case):
    arguments, _ = case
    found = mvref.refine_query(**arguments | {"query": np.zeros(SIZE[::-1], np.uint8)})
    assert np.array_equal(found.points2d, arguments["keypoints"])
    assert mvref.refine_query(**arguments | {"matches": {}}).points3d.shape == (0, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"matches": {"1.png": [[0, 9999]]}}, "1.png"),
        ({"matches": {"typo.png": [[0, 0]]}}, "typo.png"),
        ({"keypoints": np.zeros((5, 3))}, "keypoints of the query"),
        ({"images": {}}, "cannot read 1.png"),
        (
            {"images": dict.fromkeys(["1.png", "2.png"], np.zeros((30, 40)))},
            "40 x 30, but its camera is 400 x 300",
        ),
        ({"model": "nowhere"}, "nowhere: no such model"),
        ({"typo": 1}, "unknown option typo"),
    ],
)
def test_bad_input_is_refused(case, change, message):
    with pytest.raises(mvref.InputError, match=message):
        mvref.refine_query(**case[0] | change)
