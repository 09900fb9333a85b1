import subprocess
import sys

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mvref
from mvref.aligners import create_aligner
from mvref.aligners.locate import locate_points
from mvref.errors import InputError
from mvref.evaluation.alignment.rendered import render_pair
from mvref.evaluation.alignment.scores import score
from mvref.geometry.rendering.scenes import procedural_textures
from mvref.models.headers import Weights, shipped_weights, write_exported
from mvref.models.matching import MatchNetwork, cell_correlations
from mvref.options import Options
from mvref.patches.correlation import PatchPairs
from mvref.patches.network import pack_layers, run_network
from tests.io.samples import sample


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from([4, 12, 20]))
def test_the_compiled_network_is_the_one_that_is_trained(seed, width):
    torch.manual_seed(seed)
    model, source, target = MatchNetwork(4, width, 8), torch.randn(2, 1, 31, 31), torch.randn(2, 1, 45, 45)
    layers = pack_layers({name: value.numpy() for name, value in model.state_dict().items()})
    found = run_network(layers, PatchPairs(source.flatten(1).numpy(), target.flatten(1).numpy(), None, None))
    np.testing.assert_allclose(found, model(source, target).flatten(2).detach(), atol=1e-4)


@given(st.tuples(*[st.integers(0, 4)] * 2), st.tuples(*[st.integers(0, 14)] * 2))
def test_a_cell_is_correlated_at_each_shift(cell, shift):
    source, target = torch.randn(1, 2, 25, 25), torch.randn(1, 2, 39, 39)
    (y, x), (v, u) = 5 * np.array(cell), 5 * np.array(cell) + shift
    wanted = (source[..., y : y + 5, x : x + 5] * target[..., v : v + 5, u : u + 5]).sum() / 25
    torch.testing.assert_close(cell_correlations(source, target)[0, 5 * cell[0] + cell[1], *shift], wanted)


def test_weights_of_another_shape_are_refused_by_name(tmp_path):
    _, header, arrays = Weights.read(shipped_weights("learned"))
    for damage in ({"head.1.weight": arrays["head.1.weight"][:, :8].copy()}, {"head.2.bias": np.zeros(4)}):
        write_exported(header, arrays | damage, tmp_path / "odd")
        with pytest.raises(InputError, match="odd: its tensors do not fit"):
            create_aligner(Options(aligner="learned", weights=tmp_path / "odd"))


@pytest.mark.slow
def test_refining_imports_no_torch():
    code = (
        "import sys, mvref, numpy as np; rng = np.random.default_rng(0);"
        "points = rng.uniform(20, 80, (9, 2));"
        "mvref.refine_pair(*rng.integers(0, 256, (2, 99, 99), np.uint8), points, points, aligner='learned');"
        "sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_the_shipped_weights_beat_affine_on_hard_pairs():
    textures = procedural_textures(np.random.default_rng(1), size=256)
    pairs = [render_pair(kind, textures, 1, (320, 240), 300) for kind in ("sun", "night", "edges", "wide")]
    affine, learned = (score(create_aligner(Options(aligner=name)), pairs) for name in ("affine", "learned"))
    assert learned["within_1px"] > affine["within_1px"] + 2 and learned["worse"] < affine["worse"]


def test_the_position_comes_from_the_pixels_where_the_neighbours_predict_another():
    """Each tile moves by itself, in noise that leaves the matches to the network."""
    rng = np.random.default_rng(0)
    image0 = cv2.GaussianBlur(rng.normal(128, 90, (480, 480)), (0, 0), 1)
    points = 60.0 + 40 * np.argwhere(np.ones((10, 10)))
    moves = rng.integers(-3, 4, points.shape) * (rng.random((100, 1)) < 0.2)
    image1 = image0.copy()
    for (x, y), (u, v) in zip(points.astype(int), points.astype(int) - moves, strict=True):
        image1[y - 20 : y + 20, x - 20 : x + 20] = image0[v - 20 : v + 20, u - 20 : u + 20]
    image1 += cv2.GaussianBlur(rng.normal(0, 70, image1.shape), (0, 0), 1)
    images = (image.clip(0, 255).astype(np.uint8) for image in (image0, image1))
    found, _ = locate_points(create_aligner(Options(aligner="learned")), *images, points, points)
    errors = np.linalg.norm(found - points - moves, axis=1)
    assert (errors[moves.any(axis=1)] < 0.5).mean() > 0.9


@pytest.mark.parametrize("count", [0, 1, 5])
def test_flat_images_and_points_outside_them_are_left_alone(count):
    flat, points = np.full((60, 60), 99, np.uint8), np.linspace((-50, 5), (200, 50), count)
    np.testing.assert_array_equal(mvref.refine_pair(flat, flat, points, points, aligner="learned"), points)


def test_any_number_of_threads_gives_the_same_keypoints():
    one, three = (sample().refine(aligner="learned", threads=threads) for threads in (1, 3))
    np.testing.assert_array_equal(list(one.values()), list(three.values()))
