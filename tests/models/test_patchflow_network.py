import json

import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
import torchvision
from hypothesis import given
from hypothesis import strategies as st

from mvref.errors import InputError
from mvref.models import spectral
from mvref.models.patchflow import PatchFlow, correlate, matching_loss
from mvref.models.patchflow_start import VGG16_FILE
from mvref.models.storage import export_model, header_of, load_model


@pytest.fixture
def model():
    torch.manual_seed(0)
    return PatchFlow()


def as_the_paper_has_it(model, source, target):
    normalize = torchvision.transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
    features0, features1 = (F.normalize(model.features(normalize(patch))) for patch in (source, target))
    assert features0.shape[1:] == (128, 17, 17)
    maps = F.normalize(torch.einsum("bcij,bckl->bklij", features0, features1).flatten(1, 2).relu())
    for layer, norm, shape in zip(
        model.convolutions, model.norms, [(128, 13), (128, 9), (64, 5), (64, 1)], strict=True
    ):
        maps = norm(layer(maps)).relu()
        assert maps.shape[1:3] == shape
    return 16 * model.linear(maps.flatten(1))


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.slow
def test_the_network_is_the_papers_with_and_without_spectra(model, training):
    source, target = torch.rand(2, 6, 3, 33, 33)
    model.pretrained = False
    model.initialize()
    expected = as_the_paper_has_it(model.train(training), source, target)
    torch.testing.assert_close(model(source, target), expected, atol=2e-3, rtol=1e-3)
    as_on_a_gpu = model.regress(correlate(model.describe(source), model.describe(target)), spectra=[])
    torch.testing.assert_close(as_on_a_gpu, expected, atol=2e-3, rtol=1e-3)
    assert round(sum(parameter.numel() for parameter in model.parameters()), -4) == 1_900_000


def test_it_runs_on_another_device(model):
    patches = torch.empty(2, 3, 33, 33, device="meta")
    model.to("meta")
    assert model.spectra() == [] and model.describe(patches).device.type == "meta"


@given(st.sampled_from([5, 9, 17]), st.integers(1, 5), st.integers(0, 1000))
def test_spectral_convolution_and_its_gradients_are_conv2ds(side, extent, seed):
    torch.manual_seed(seed)
    weight, maps = (
        torch.randn(4, 3, extent, extent, requires_grad=True),
        torch.randn(2, 3, side, side, requires_grad=True),
    )
    expected = F.conv2d(maps, weight, bias := torch.randn(4))
    found = spectral.conv2d(maps, spectral.kernel_spectrum(weight, side), bias, extent)
    with torch.inference_mode():
        inferred = spectral.conv2d(maps, spectral.kernel_spectrum(weight, side), bias, extent)
    torch.testing.assert_close(inferred, expected, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
    gradients = [torch.autograd.grad(result.sin().mean(), (weight, maps)) for result in (found, expected)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-3)


def test_the_matching_loss_is_least_at_the_true_offset():
    cells = torch.eye(289).view(17, 17, 289)
    correlation = correlate(cells.view(1, 289, 289), cells.roll((-1, 2), (0, 1)).view(1, 289, 289))
    right, swapped = (
        matching_loss(correlation, torch.tensor([o]), torch.eye(2)[None]) for o in ([4.0, -2], [-2.0, 4])
    )
    assert right < 0.01 and swapped > 10


def test_vgg16_needs_only_its_first_two_blocks(model, tmp_path, monkeypatch):
    monkeypatch.setenv("MVREF_WEIGHTS", str(tmp_path))
    vgg = torchvision.models.vgg.make_layers([64, 64, "M", 128, 128])
    torch.save(
        {f"features.{key}": value.half() for key, value in vgg.state_dict().items()}, tmp_path / VGG16_FILE
    )
    model.initialize()
    assert model.features[7].weight.equal(vgg[7].weight.half().float())
    torch.save({"features.0.weight": torch.ones(1)}, tmp_path / VGG16_FILE)
    with pytest.raises(InputError, match="not VGG16's weights"):
        model.initialize()


def test_exported_weights_are_float16_unless_that_overflows(model, tmp_path):
    model.norms[0].running_var[0] = 1e6
    export_model(model, tmp_path / "weights")
    assert 3.7e6 < (tmp_path / "weights").stat().st_size < 4e6
    torch.testing.assert_close(
        load_model(PatchFlow, tmp_path / "weights").state_dict(), model.state_dict(), atol=1e-7, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "upgrade mvref"),
        ({"version": None}, "not a checkpoint or weights file"),
        ({"model": "other"}, "of the model 'other'"),
        ({"settings": {"width": 3}}, "settings do not fit"),
        ({}, "tensors do not fit"),
    ],
)
def test_foreign_weights_are_refused(model, tmp_path, change, cause):
    safetensors.torch.save_file(
        {"w": torch.ones(1)}, tmp_path / "w", {"mvref": json.dumps(header_of(model) | change)}
    )
    with pytest.raises(InputError, match=cause):
        load_model(PatchFlow, tmp_path / "w")
