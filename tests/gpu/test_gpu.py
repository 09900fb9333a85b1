import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from mvref.models.storage import read_weights
from mvref.training.fit.trainer import fit
from tests.cuda import cases
from tests.training.helpers import configure

WAYS = {
    "32-true": ["trainer.precision=32-true"],
    "bf16-mixed": ["trainer.precision=bf16-mixed"],
    "16-mixed": ["trainer.precision=16-mixed"],
    "deterministic": ["trainer.deterministic=true"],
    "compiled": ["compile=true"],
}


@pytest.fixture(scope="module")
def cache_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("model", cases.MODELS)
def test_every_model_trains(model, way, device, cache_dir, tmp_path):
    overrides = [*cases.training_overrides(model, cache_dir), *WAYS[way]]
    try:
        score = fit(configure(*overrides, f"trainer.accelerator={device}", f"output_dir='{tmp_path}'"))
    finally:
        torch.use_deterministic_algorithms(False)
    header, tensors = read_weights(tmp_path / "weights.safetensors")
    assert all(tensor.isfinite().all() for tensor in tensors.values())
    assert np.isfinite(score) and header["run"]["steps"] == cases.STEPS


@pytest.mark.parametrize("name", cases.ALIGNERS)
def test_every_aligner_agrees_with_the_cpu(name, device):
    """A match at a threshold may be left alone on one device only."""
    (expected, located), (flows, offsets) = (cases.aligned(name, one, 20) for one in ("cpu", device))
    assert expected.confidence.any()
    assert np.mean(np.abs(flows.offsets - expected.offsets) < 0.02) >= 0.9
    assert np.mean(np.abs(offsets - located) < 0.02) >= 0.9


@pytest.mark.parametrize("name", cases.FEATURES)
def test_every_feature_agrees_with_the_cpu(name, device):
    (expected, _), (found, _) = (cases.extracted(name, one, 120) for one in ("cpu", device))
    assert len(expected) and abs(len(found) - len(expected)) <= 0.1 * len(expected)
    # SIFT has several descriptors at one place, so they count in the distance too.
    rows = [np.hstack([one.keypoints, one.descriptors]) for one in (expected, found)]
    assert np.mean(KDTree(rows[0]).query(rows[1])[0] < 0.05) >= 0.9
