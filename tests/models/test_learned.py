from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mvref.aligners import create_aligner, learned_features
from mvref.errors import InputError
from mvref.models import unrolled
from mvref.models.headers import shipped_weights
from mvref.models.learned import LearnedFeatures, normalise
from mvref.models.storage import export_model, load_model
from mvref.options import Options
from mvref.patches import contrast
from mvref.patches.gauss_newton import align_level
from mvref.patches.pyramid import Pyramid
from mvref.patches.window import Window
from mvref.training.augmentation import Augmentation
from mvref.training.samples.sample import Crops, make_sample
from tests.io.samples import disagreement, sample
from tests.patches.test_kernels import rngs, texture

RELEASED = Path(__file__).parents[1] / "released/v1/learned.safetensors"  # as mvref 0.1 shipped them


def batch_of(count, seed=0):
    rng, image = np.random.default_rng(seed), sample().images["a.png"]
    changes = Augmentation(offset=2.0, relight=1.0, noise=0.03, blur=1.0, shadows=0.2)
    points = sample().keypoints["a.png"][rng.integers(60, size=count)].astype(float)
    samples = [make_sample(Crops.of_one_image(image, point), rng, 45, changes) for point in points]
    return torch.utils.data.default_collate(samples)


@given(st.integers(0, 1000), st.integers(1, 3))
def test_features_turn_with_the_image(seed, turns):
    torch.manual_seed(seed)
    model, inputs = LearnedFeatures(), torch.randn(1, 2, 15, 19)
    torch.testing.assert_close(model(inputs.rot90(turns, (2, 3))), model(inputs).rot90(turns, (2, 3)))


@settings(max_examples=10)
@given(rngs)
def test_training_unrolls_the_alignment_that_is_compiled(rng):
    maps = np.stack([texture(rng, (41, 41)), texture(rng, (41, 41))]).astype(np.uint16) * 256
    noisy = (maps // 2 + rng.integers(0, 3000, maps.shape)).astype(np.uint16)
    start = np.c_[np.eye(2) + rng.normal(0, 0.03, (2, 2)), rng.normal(0, 0.5, 2)]
    window = Window(side=32, sigma=4.0, stiffness=10.0, iterations=3, tolerance=0.0)
    pyramids = (Pyramid(m.ravel(), np.array([[0, 41, 41]]), 2, (1.0, 1.0)) for m in (maps, noisy))
    warps, quality = align_level(
        *pyramids, np.full((1, 2), 20.0), (start + np.array([0, 0, 20])).reshape(1, 6), 0, window
    )
    result = unrolled.align(*(torch.tensor(m[None].astype(float)) for m in (maps, noisy, start)), window)
    np.testing.assert_allclose(
        result.warps[-1][0].numpy() + np.array([0, 0, 20]), warps.reshape(2, 3), atol=2e-3
    )
    np.testing.assert_allclose(result.correlation[0], quality[0, 0], atol=1e-3)
    np.testing.assert_allclose(result.covariance.flatten()[[0, 1, 3]], quality[0, 1:], rtol=0.02, atol=1e-3)


def test_the_aligner_computes_in_strips_what_training_computes(monkeypatch):
    monkeypatch.setattr(learned_features, "_STRIP_PIXELS", {"cpu": 1})
    image = texture(np.random.default_rng(0))
    aligner = create_aligner(Options(aligner="learned", weights=RELEASED, device="cpu"))
    maps, margin = np.empty((aligner.channels, *image.shape), np.uint16), aligner.model.depth
    aligner.describe(image.astype(np.uint16) * 256, maps)
    with torch.no_grad():
        wanted = aligner.model(normalise(torch.tensor(image[None]).float()))[0].numpy()
    found = (maps[:, margin:-margin, margin:-margin] - contrast.ZERO) / contrast.UNIT
    assert np.abs(found - wanted).mean() < 0.02 * wanted.std()


@pytest.mark.slow
def test_training_lowers_the_loss_and_its_weights_refine(tmp_path):
    torch.manual_seed(0)
    model, batch, losses = LearnedFeatures(channels=3, width=2, depth=2), batch_of(16), []
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(12):
        optimizer.zero_grad()
        outputs = model.loss(batch)
        outputs["loss"].backward()
        optimizer.step()
        losses.append([outputs["alignment"].item(), outputs["calibration"].item()])
    assert np.less(losses[-1], losses[0]).all()
    export_model(model, tmp_path / "own.safetensors")
    assert disagreement(sample().refine(aligner="learned", weights=tmp_path / "own.safetensors")) < 0.15


@pytest.mark.slow
def test_released_weights_refine_and_forecast_the_median_error():
    assert disagreement(sample().refine(aligner="learned", weights=RELEASED)) < 0.1
    with torch.no_grad():
        outputs = load_model(LearnedFeatures, RELEASED).loss(batch_of(128))
    assert 0.3 < outputs["within_forecast"] < 0.7


def test_any_number_of_threads_gives_the_same_keypoints():
    before = torch.get_num_threads()
    one, three = (sample().refine(aligner="learned", weights=RELEASED, threads=threads) for threads in (1, 3))
    np.testing.assert_array_equal(list(one.values()), list(three.values()))
    assert torch.get_num_threads() == before


def test_affine_refuses_weights():
    with pytest.raises(InputError, match="takes no weights"):
        sample().refine(aligner="affine", weights=shipped_weights("learned"))
