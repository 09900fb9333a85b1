from dataclasses import replace

import cv2
import numpy as np
import pytest
import skimage.data
import torch

import mvref
from mvref.aligners.base import PairMatches
from mvref.aligners.patchflow import PatchFlowAligner, upright_patches
from mvref.errors import InputError
from mvref.flow import GRID
from mvref.models.patchflow import PatchFlow
from mvref.options import Options
from tests.io.samples import sample

WARP = np.array([[1.08, 0.12, -30], [-0.1, 0.95, 40]])


@pytest.fixture(scope="module")
def photo_pair():
    """A photo that was not trained on, a warped and darker copy, and true matches."""
    image = skimage.data.astronaut()
    corners = (
        cv2.goodFeaturesToTrack(image[100:400, 100:400, 1].copy(), 40, 0.01, 12)[:, 0].astype(float) + 100
    )
    warped = (0.7 * cv2.warpAffine(image, WARP, (512, 512))).astype(np.uint8)
    return image, warped, corners, corners @ WARP[:, :2].T + WARP[:, 2]


def aligner(**options):
    return PatchFlowAligner(Options(aligner="patchflow", device="cpu", **options))


def align(chosen, image0, image1, points0, points1, method="align"):
    return getattr(chosen, method)(
        chosen.prepare(image0), chosen.prepare(image1), PairMatches(points0, points1)
    )


@pytest.mark.slow
def test_the_shipped_weights_recover_errors_of_pixels_to_a_fraction_of_one(photo_pair):
    *pair, truth = photo_pair
    noisy = truth + np.random.default_rng(0).uniform(-4, 4, truth.shape)
    errors = np.linalg.norm(mvref.refine_pair(*pair, noisy, aligner="patchflow") - truth, axis=1)
    assert np.median(errors) < 0.25 and errors.max() < 1.5


@pytest.mark.slow
def test_both_flow_fields_follow_the_warp_and_locate_gives_their_centre(photo_pair):
    image0, image1, points0, truth = photo_pair
    error = np.array([1.5, -2.0])
    matches = image0, image1, points0[:8], truth[:8] + error
    flows = align(aligner(), *matches)
    forward = GRID @ WARP[:, :2].T - GRID - error
    backward = (GRID + error) @ np.linalg.inv(WARP[:, :2]).T - GRID
    assert np.median(np.linalg.norm(flows.offsets - [forward, backward], axis=-1), axis=0).max() < 0.5
    assert (flows.confidence == 1).all()
    np.testing.assert_allclose(align(aligner(), *matches, "locate")[0], flows.offsets[:, 0, 1, 1], atol=0.05)


@pytest.mark.slow
def test_threads_and_repeated_matches_change_nothing(photo_pair):
    image0, image1, points0, points1 = photo_pair
    rows, threads = [0, 1, 2, 3, 0], torch.get_num_threads()
    found = []
    for count in (1, 3):
        chosen = aligner(threads=count)
        chosen.batch = 8
        found.append(align(chosen, image0, image1, points0[rows], points1[rows]).offsets)
    np.testing.assert_array_equal(*found)
    np.testing.assert_array_equal(found[0][0], found[0][4])
    assert torch.get_num_threads() == threads


@pytest.mark.slow
def test_bfloat16_agrees_with_float32(photo_pair):
    low, full = aligner(precision="bfloat16"), aligner()
    assert low.fingerprint() != full.fingerprint() == aligner(precision="tf32").fingerprint()
    photo_pair = *photo_pair[:2], photo_pair[2][:4], photo_pair[3][:4]  # most CPUs emulate it, slowly
    offsets = [align(chosen, *photo_pair, "locate")[0] for chosen in (low, full)]
    assert 0 < np.linalg.norm(offsets[0] - offsets[1], axis=1).mean() < 0.03


@pytest.mark.slow
def test_flat_patches_and_points_outside_stay_put(photo_pair):
    image = photo_pair[0][:200, :200].copy()
    image[:60, :60] = 255
    points = np.array([[20.0, 20], [1e12, 5], [-30, 100], [199.4, 150], [150, 150]])
    flows = align(aligner(), image, image, points, points + 0.25)
    assert flows.confidence[:, 0].tolist() == [0, 0, 0, 1, 1] and not flows.offsets[:3].any()
    assert np.isfinite(flows.offsets).all()


@pytest.mark.parametrize(("height", "width", "count"), [(1, 1, 1), (5, 9, 1), (50, 50, 0)])
@pytest.mark.slow
def test_tiny_images_and_no_matches(photo_pair, height, width, count):
    image, points = photo_pair[0][:height, :width], np.zeros((count, 2))
    offsets = align(aligner(), image, image, points, points).offsets
    assert len(offsets) == count and np.isfinite(offsets).all()


def test_patches_are_centred_and_mirrored(photo_pair):
    image, centre = photo_pair[0], np.array([3.25, 500.5])
    shift = np.column_stack([np.eye(2), 16 - centre])
    expected = cv2.warpAffine(image / np.float32(255), shift, (33, 33), borderMode=cv2.BORDER_REFLECT_101)
    np.testing.assert_allclose(
        upright_patches([image], np.r_[0, centre][None], "cpu")[0].permute(1, 2, 0), expected, atol=1e-5
    )


@pytest.mark.parametrize(("option", "value"), [("weights", "absent.ckpt"), ("device", "abacus")])
def test_a_bad_option_is_named(option, value):
    with pytest.raises(InputError, match=value):
        PatchFlowAligner(Options(**{option: value}))


@pytest.mark.slow
def test_warp_aligns_a_rotated_view_that_upright_patches_cannot(photo_pair):
    image, _, points0, _ = photo_pair
    warp = cv2.getRotationMatrix2D((250, 250), 70, 0.8)
    rotated, truth = cv2.warpAffine(image, warp, (512, 512)), points0 @ warp[:, :2].T + warp[:, 2]
    error = np.array([1.5, -2.0])
    refined = [
        mvref.refine_pair(
            image,
            rotated,
            points0[:16],
            truth[:16] + error,
            aligner="patchflow",
            aligner_settings={"warp": on},
        )
        for on in (False, True)
    ]
    upright, warped = (np.median(np.linalg.norm(points - truth[:16], axis=1)) for points in refined)
    assert warped < 0.25 and upright > 1

    chosen = PatchFlowAligner(Options(aligner="patchflow", device="cpu"), warp=True)
    matches = PairMatches(points0[:1], truth[:1] + error, warp[None, :, :2])
    flows = chosen.align(chosen.prepare(image), chosen.prepare(rotated), matches)
    forward = GRID @ warp[:, :2].T - GRID - error
    backward = (GRID + error) @ np.linalg.inv(warp[:, :2]).T - GRID
    assert np.median(np.linalg.norm(flows.offsets[0] - [forward, backward], axis=-1), axis=(1, 2)).max() < 0.4


@pytest.mark.slow
def test_a_scene_describes_each_keypoints_patches_once_and_gets_the_flows_of_its_pairs(monkeypatch):
    scene, described, describe = sample(), [], PatchFlow.describe
    (a, b), (_, c), _ = scene.matches
    rows = {pair: scene.matches[pair][:2] for pair in scene.matches}  # two tracks of three keypoints
    scene = replace(scene, matches=rows)
    monkeypatch.setattr("mvref.keypoints.shards.plan._FEWEST_SHARDS", 1)
    monkeypatch.setattr(
        PatchFlow, "describe", lambda model, x: described.append(len(x)) or describe(model, x)
    )
    joint = scene.refine(aligner="patchflow", device="cpu")
    assert sum(described) == 6 * 10 + 6 * 18  # ten of each keypoint, and nine targets for each direction
    monkeypatch.setattr(PatchFlowAligner, "joint", property(lambda _: False, lambda *_: None))
    by_pairs = scene.refine(aligner="patchflow", device="cpu")
    assert sum(described) == 168 + 6 * 38
    for name in (a, b, c):
        np.testing.assert_allclose(joint[name], by_pairs[name], atol=0.005)
    assert not np.allclose(joint[b], scene.keypoints[b])
