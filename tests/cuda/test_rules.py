"""Every model, aligner and feature under CUDA's rules, with no GPU."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from torch import nn
from torch.nn import functional

from mvref.aligners import aligner_class
from mvref.aligners.network import NetworkAligner
from mvref.features import load_feature
from mvref.features.network import NetworkFeature
from mvref.options import Options
from mvref.photogrammetry.stereo.learned import SurfaceNetwork
from mvref.training.fit.trainer import fit
from tests.cuda import cases
from tests.cuda.rules import BrokenRule, pretended_cuda
from tests.training.helpers import TINY, Tiny, configure


@pytest.fixture(scope="module")
def cache_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def cuda(monkeypatch):
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
    with pretended_cuda() as rules:
        yield rules
    torch.use_deterministic_algorithms(False)


def train(overrides, folder):
    config = configure(*overrides, "trainer.accelerator=cpu", f"output_dir='{folder}'")
    config.trainer.strategy = {
        "_target_": "pytorch_lightning.strategies.SingleDeviceStrategy",
        "device": "cuda:0",
    }
    return fit(config)


class DeterministicAtFirst(pl.Callback):
    """As `trainer.deterministic=true`, for the first step."""

    def on_train_batch_start(self, trainer, module, batch, index):
        torch.use_deterministic_algorithms(index == 0)


@pytest.mark.parametrize("model", cases.MODELS)
def test_every_model_trains_and_validates(model, cuda, cache_dir, tmp_path):
    switch = f"+callbacks.switch._target_={__name__}.DeterministicAtFirst"
    assert np.isfinite(train([*cases.training_overrides(model, cache_dir), switch], tmp_path))
    assert cuda.calls > 100


@pytest.mark.parametrize("name", cases.ALIGNERS)
def test_every_aligner(name):
    expected, located = cases.aligned(name, "cpu", 2)
    with pretended_cuda() as cuda:
        flows, offsets = cases.aligned(name, "cuda", 2)
    assert (cuda.calls > 0) == issubclass(aligner_class(name), NetworkAligner)
    np.testing.assert_allclose(flows.offsets, expected.offsets, atol=0.02)
    np.testing.assert_allclose(offsets, located, atol=0.02)


@pytest.mark.parametrize("name", cases.FEATURES)
def test_every_feature(name, cuda):
    features, matches = cases.extracted(name, "cuda", 64)
    assert len(features) and np.isfinite(features.descriptors).all()
    assert (matches.indices[:, 0] == matches.indices[:, 1]).all()
    assert cuda.calls > 20 or not isinstance(load_feature(name), NetworkFeature)


def test_the_network_for_cameras(cuda):
    level = np.full((20, 20), 256 * 100, np.uint16)
    SurfaceNetwork(Options(device="cuda")).describe(cases.pair().image0[:20, :20], level)
    assert cuda.calls > 10 and level.std() > 0


def deterministically(function):
    def call(x):
        torch.use_deterministic_algorithms(True)
        return function(x)

    return call


PLANTED = {
    "a constant on the CPU": lambda x: x + torch.arange(4),
    "a parameter left behind": lambda x: nn.Linear(4, 4)(x),
    "an array of a view": lambda x: x[0].T.detach().numpy(),
    "an array by NumPy": lambda x: np.asarray(x.sum(1).detach()),
    "an index on CUDA into the CPU": lambda x: torch.zeros(4)[x.argmax(1)],
    "a scalar of the CPU stacked": lambda x: torch.stack([x.sum(), torch.tensor(1.0)]),
    "a sum kept on the CPU": lambda x: torch.tensor(0.0).add_(x.sum()),
    "values from the CPU under a mask": lambda x: x.detach().__setitem__(x > -9, torch.zeros(16)),
    "a generator of the CPU": lambda x: torch.rand(4, device=x.device, generator=torch.Generator()),
    "a product of integers": lambda x: x.long() @ x.long(),
    "a median with indices": deterministically(lambda x: x.nanmedian(1)),
    "a gradient of grid_sample": deterministically(
        lambda x: functional.grid_sample(x[None, None], x.view(1, 2, 4, 2), align_corners=True)
    ),
}


@pytest.mark.parametrize("error", PLANTED)
def test_planted_errors_are_caught(error, cuda):
    with pytest.raises(BrokenRule):
        PLANTED[error](torch.ones(4, 4, device="cuda", requires_grad=True))


def test_what_cuda_allows_is_allowed(cuda):
    x = nn.Linear(4, 4).to("cuda")(torch.ones(4, 4).cuda()).detach()
    x[0], x[torch.tensor([1])] = torch.zeros(4), x.new_tensor([1, 2, 3, 4])
    assert (x * torch.tensor(2.0))[torch.tensor([1])].cpu().numpy().tolist() == [[2, 4, 6, 8]]
    assert x.is_cuda and torch.zeros_like(x).device.type == "cuda" and not torch.zeros(4, 4).copy_(x).is_cuda


class Careless(Tiny):
    def loss(self, batch):
        return super().loss(batch)["loss"] + torch.zeros(2).sum(0, keepdim=True)


def test_an_error_planted_in_a_model_is_caught_in_its_run(cuda, cache_dir, tmp_path):
    model = [*TINY, f"model._target_={__name__}.Careless"]
    with pytest.raises(BrokenRule, match="one device"):
        train(["experiment=smoke", f"cache_dir='{cache_dir}'", *model], tmp_path)
