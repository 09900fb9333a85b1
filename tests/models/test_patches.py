import cv2
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mvref.aligners.base import PairMatches
from mvref.flow import GRID
from mvref.models.patches import cut_patches, guess_shapes, sample_patches


def shape_of(scale, angle, tilt):
    cos, sin = np.cos(angle), np.sin(angle)
    return scale * np.array([[cos, -sin], [sin, cos]]) @ np.diag([tilt, 1 / tilt])


def coordinates(width=401, height=363):
    """An image whose two channels hold each pixel's x and y."""
    return np.dstack(np.meshgrid(np.arange(width), np.arange(height))).astype(np.float32)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.2, 5), st.floats(-3.1, 3.1), st.floats(0.6, 1.6))
def test_patches_show_the_points_that_the_way_back_names(scale, angle, tilt):
    shape, image = shape_of(scale, angle, tilt), coordinates()
    matches = PairMatches(np.array([[200.3, 180.6]]), np.array([[190.8, 170.1]]))
    (patches,) = cut_patches(image, image, matches, size=9, shapes=shape[None])
    corner = np.array([[4.0, -3.0]])
    assert patches.source[0, :, 1, 8].numpy() == pytest.approx(patches.to_pixels(corner, 0)[0], abs=2e-3)
    assert patches.target[0, :, 1, 8].numpy() == pytest.approx(patches.to_pixels(corner)[0], abs=2e-3)
    assert patches.axes[1, 0] == pytest.approx(shape @ patches.axes[0, 0])


def test_flows_are_those_of_the_true_map_in_both_directions():
    guess, true = shape_of(0.5, 0.4, 1.2), shape_of(0.55, 0.3, 1.1)
    point0, start, truth = np.array([200.0, 180]), np.array([150.0, 160]), np.array([151.5, 158])
    matches = PairMatches(np.stack([point0] * 3), np.stack([start] * 3))
    (patches,) = cut_patches(coordinates(), coordinates(), matches, shapes=np.stack([guess] * 3))
    offsets = torch.tensor(np.linalg.solve(patches.axes[1, 0], truth - start)).repeat(3, 1)
    offsets[2] = torch.nan
    jacobians = np.linalg.inv(patches.axes[1]) @ true @ patches.axes[0]
    flows = patches.flows(offsets, torch.tensor([0.5, 0, 1]), jacobians)
    assert start + GRID + flows.offsets[0, 0] == pytest.approx(truth + GRID @ true.T, abs=0.02)
    back = point0 + (start + GRID - truth) @ np.linalg.inv(true).T
    assert point0 + GRID + flows.offsets[0, 1] == pytest.approx(back, abs=0.02)
    assert flows.confidence.tolist() == [[0.5, 0.5], [0, 0], [0, 0]]
    assert not flows.offsets[1:].any()


@pytest.mark.parametrize("steps", [(1.9, 1.9), (3, 3), (7, 7), (3, 1), (9, 1)])
def test_stripes_too_fine_for_a_patch_do_not_alias(steps):
    stripes = torch.cos(2 * torch.pi * torch.arange(400) / 2.3).expand(1, 400, 400)
    patch = sample_patches(stripes, np.array([[200.2, 200.0]]), np.diag(steps)[None], 21)
    assert patch.std() < 0.25 * stripes.std()


def test_each_patch_may_have_an_image_of_its_own():
    images = torch.rand(3, 2, 40, 40, generator=torch.Generator().manual_seed(0))
    centres, axes = np.full((3, 2), 19.3), np.array([np.eye(2), 2.5 * np.eye(2), np.eye(2)])
    alone = [sample_patches(images[i], centres[[i]], axes[[i]], 7) for i in range(3)]
    assert torch.equal(sample_patches(images, centres, axes, 7), torch.cat(alone))


def test_guessed_shapes_make_the_patches_of_a_rotated_image_alike():
    rng = np.random.default_rng(0)
    image0 = cv2.resize(
        rng.integers(0, 256, (40, 40, 3), np.uint8), (320, 320), interpolation=cv2.INTER_CUBIC
    )
    warp = cv2.getRotationMatrix2D((160, 160), 70, 0.6)
    points0 = rng.uniform(60, 260, (50, 2))
    matches = PairMatches(points0, points0 @ warp[:, :2].T + warp[:, 2])
    batches = list(cut_patches(image0, cv2.warpAffine(image0, warp, (320, 320)), matches, 15, batch=32))
    assert [batch.source.shape for batch in batches] == [(32, 3, 15, 15), (18, 3, 15, 15)]
    assert np.concatenate([batch.rows for batch in batches]).tolist() == list(range(50))
    assert max((batch.source - batch.target).abs().mean() for batch in batches) < 0.02


def test_a_match_with_no_neighbours_takes_its_keypoints_shape_or_none():
    point, hint = np.zeros((1, 2)), shape_of(2, 1, 1)[None]
    assert guess_shapes(PairMatches(point, point, hint)) == pytest.approx(hint)
    assert guess_shapes(PairMatches(point, point, np.nan * hint))[0] == pytest.approx(np.eye(2))
    assert not list(cut_patches(coordinates(), coordinates(), PairMatches(point[:0], point[:0])))
