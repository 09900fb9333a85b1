from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.depth import DepthTest, depth_at, local_geometry, transfer
from mvref.geometry.rendering.tracing import Surface, render
from mvref.io.megadepth.layouts import find_indices
from mvref.io.megadepth.scenes import read_scene
from mvref.training.augmentation import Augmentation
from mvref.training.photos import find_corners
from mvref.training.samples.sample import Crops, make_sample
from mvref.training.samples.store import SceneReader, real_pairs
from tests.training.helpers import data_module

WILD = Augmentation(rotation=60, scale=1.6, spin=0.5, shrink=1.4, enlarged=0.5, offset=8)


def residual_shift(sample, radius=6):
    """Warp the target by the label. Returns the shift that still remains, and the correlation."""
    source, target = (cv2.GaussianBlur(sample[key].mean(0), (0, 0), 1.0) for key in ("source", "target"))
    centre = len(source) // 2
    corner = centre + sample["offset"] - sample["jacobian"] @ [radius, radius]
    matrix = np.column_stack([sample["jacobian"], corner])
    warped = cv2.warpAffine(
        target, matrix, (2 * radius + 1,) * 2, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    )
    window = np.s_[centre - radius : centre + radius + 1, centre - radius : centre + radius + 1]
    terms = [*np.gradient(source), source, np.ones_like(source)]
    fit = np.linalg.lstsq(np.column_stack([term[window].ravel() for term in terms]), warped.ravel())[0]
    return np.hypot(*fit[:2]), np.corrcoef(source[window].ravel(), warped.ravel())[0, 1]


def measure(pairs, settings, size=33):
    rng = np.random.default_rng(0)
    return np.median([residual_shift(make_sample(crops, rng, size, settings)) for crops in pairs], axis=0)


@pytest.mark.parametrize(("size", "shape_error"), [(33, None), (65, None), (33, 0.5)])
@pytest.mark.slow
def test_warping_a_rendered_target_by_its_label_gives_the_source(views, size, shape_error):
    wild = replace(WILD, shape_error=shape_error)
    found = real_pairs(*views, find_corners(views[0].image), DepthTest(), size)
    pairs = [crops for crops, near_edge in found if not near_edge]
    shift, correlation = measure(3 * pairs, wild, size)
    assert len(pairs) > 50 and shift < 0.07 and correlation > 0.995  # OpenCV 4 warps in 1/32 px
    assert measure([replace(c, point1=c.point1 + 0.25) for c in pairs], wild, size)[0] > 0.25
    assert measure([replace(c, jacobian=np.eye(2)) for c in pairs], wild, size)[1] < correlation


def test_synthetic_labels_survive_blur_noise_and_compression(views):
    pairs = [Crops.of_one_image(views[0].image, point + 0.3) for point in find_corners(views[0].image)[:100]]
    assert measure(pairs, WILD)[0] < 0.06
    assert measure(pairs, replace(WILD, blur=1.0, noise=0.01, jpeg=1.0, jpeg_quality=80))[0] < 0.12


@pytest.mark.slow
def test_labels_survive_the_layout_on_disk_and_the_store(smoke):
    settings = "data.synthetic_share=0", "data.edge_share=0", "data.augmentation.offset=6"
    samples = data_module(*smoke, *settings, "data.augmentation.enlarged=0").training_set
    assert np.median([residual_shift(samples[0, index])[0] for index in range(400)]) < 0.1


@given(st.integers(0, 10**6), st.sampled_from([8, 33, 65]))
def test_any_augmentation_gives_a_valid_sample(views, seed, size):
    rng = np.random.default_rng(seed)
    hard = replace(WILD, scale=4, relight=2, shadows=0.5, night=0.5, grey=0.5, blur=3, noise=0.1, jpeg=0.5)
    sample = make_sample(Crops.of_one_image(views[0].image, rng.uniform(0, 299, 2)), rng, size, hard)
    for patch in (sample["source"], sample["target"]):
        assert patch.shape == (3, size, size) and patch.dtype == np.float32
        assert patch.min() >= 0 and patch.max() <= 1
    assert np.linalg.norm(sample["offset"]) <= hard.offset and np.linalg.det(sample["jacobian"]) > 0


@pytest.mark.parametrize("change", ["relight", "shadows", "night", "grey", "blur", "noise", "jpeg"])
def test_each_change_of_appearance_acts_and_leaves_the_label(views, change):
    crops = Crops.of_one_image(views[0].image, np.array([200.0, 150.0]))
    plain, changed = (
        [make_sample(crops, np.random.default_rng(seed), 33, settings) for seed in range(6)]
        for settings in (Augmentation(), Augmentation(**{change: 1.0}))
    )
    assert all((a["offset"] == b["offset"]).all() for a, b in zip(plain, changed, strict=True))
    assert max(np.abs(a["target"] - b["target"]).mean() for a, b in zip(plain, changed, strict=True)) > 0.002


def plate_before_a_wall(camera_x):
    """With the camera at 0, the plate covers x and y from 40 to 60 px. It moves 20 px a unit, the wall 10."""
    texture = np.zeros((101, 101, 3), np.uint8)
    wall = Surface(texture, np.array([[0.01, 0, 0], [0, 0.01, 0], [0, 0, 10]]), endless=True)
    plate = Surface(texture, np.array([[0.01, 0, -0.5], [0, 0.01, -0.5], [0, 0, 5]]))
    pose = np.eye(4)
    pose[0, 3] = -camera_x
    intrinsics = np.array([[100, 0, 50], [0, 100, 50], [0, 0, 1.0]])
    return render([wall, plate], PosedCamera(Camera.from_matrix(intrinsics, (100, 100)), pose[:3]))


def test_occluded_points_are_rejected():
    on_plate, hidden_wall, open_wall, leaves_view, on_edge = [50, 50], [35, 50], [80, 50], [5, 50], [60.4, 50]
    points = np.array([on_plate, hidden_wall, open_wall, leaves_view, on_edge], float)
    landed, visible = transfer(plate_before_a_wall(0), plate_before_a_wall(1), points)
    assert visible.tolist() == [True, False, True, False, False]
    np.testing.assert_allclose(landed[:3], [[30, 50], [25, 50], [70, 50]], atol=1e-4)


def test_the_depth_tolerance_is_absolute_unless_told():
    view = plate_before_a_wall(0)
    deeper, point = replace(view, depth=view.depth + 0.05), np.array([[80.0, 50]])
    assert not transfer(view, deeper, point)[1][0]
    assert transfer(view, deeper, point, DepthTest(relative=True))[1][0]


def test_beside_an_edge_the_jacobian_is_that_of_the_points_own_surface():
    pair = plate_before_a_wall(0), plate_before_a_wall(1)
    jacobian, near_edge = local_geometry(*pair, np.array([58.5, 50]))
    np.testing.assert_allclose(jacobian, np.eye(2), atol=1e-4)
    assert near_edge and not local_geometry(*pair, np.array([80.0, 50]))[1]


@pytest.fixture(scope="module")
def real_scene(real_data):
    root = real_data / "megadepth"
    return read_scene(root, "sample", find_indices(root)["sample"], min_overlap=0.1)


def ratio_matches(descriptors0, descriptors1):
    neighbours = cv2.BFMatcher().knnMatch(descriptors0, descriptors1, k=2)
    return {
        best.queryIdx: best.trainIdx for best, second in neighbours if best.distance < 0.8 * second.distance
    }


@pytest.mark.slow
def test_real_keypoints_land_on_their_sift_matches(real_scene):
    """Measured in the distant view. In the close one, the same errors span three times the pixels."""
    view1, view0 = (frame.load() for frame in real_scene.frames.values())
    sift = cv2.SIFT.create(enable_precise_upscale=True)
    (found0, described0), (found1, described1) = (
        sift.detectAndCompute(v.image, None) for v in (view0, view1)
    )
    forward, backward = ratio_matches(described0, described1), ratio_matches(described1, described0)
    mutual = [(found0[i].pt, found1[j].pt) for i, j in forward.items() if backward.get(j) == i]
    points0, points1 = np.array(mutual).transpose(1, 0, 2)
    landed, visible = transfer(view0, view1, points0)
    median = np.median(np.linalg.norm(landed - points1, axis=1)[visible])
    print(f"{visible.sum()} of {(depth_at(view0.depth, points0) > 0).sum()} pass; median {median:.3f} px")
    assert visible.sum() > 100 and median < 0.3


@pytest.mark.slow
def test_real_pairs_show_the_same_place(real_scene):
    pairs = [
        crops for crops, _ in SceneReader(real_scene).draw(60, DepthTest(), 65, np.random.default_rng(0))
    ]
    from_afar = [crops for crops in pairs if np.linalg.det(crops.jacobian) > 1]
    assert len(pairs) == 60 and measure(from_afar, Augmentation(offset=2), size=65)[1] > 0.8
