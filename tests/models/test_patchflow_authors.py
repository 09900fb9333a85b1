"""The authors' own file cannot be had for the tests, so these are random weights in its layout."""

import argparse

import numpy as np
import torch
import torch.nn.functional as F
import torchvision
from torch import nn

from mvref.aligners import create_aligner
from mvref.options import Options


def test_the_authors_checkpoint_is_read_as_it_is(tmp_path):
    torch.manual_seed(0)
    backbone = torchvision.models.vgg.make_layers([64, 64, "M", 128, 128])
    backbone[4] = nn.MaxPool2d(3, 2, 1)
    widths = (289, 128), (128, 128), (128, 64), (64, 64)
    head = [
        layer for a, b in widths for layer in (nn.Conv2d(a, b, 5), nn.BatchNorm2d(b, momentum=1), nn.ReLU())
    ]
    parts = {
        "backbone": backbone,
        "refine_net": nn.Sequential(*head),
        "predict_net": nn.Sequential(nn.Linear(64, 2)),
    }
    theirs = nn.ModuleDict(parts)
    normalize = torchvision.transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])

    def rows_and_columns(source, target):
        features = [F.normalize(backbone(normalize(patches))) for patches in (source, target)]
        maps = F.normalize(torch.einsum("bcij,bckl->bklij", *features).flatten(1, 2))
        return 16 * theirs.predict_net(theirs.refine_net(maps).flatten(1)).detach().numpy()

    patches = torch.rand(2, 4, 3, 33, 33)
    rows_and_columns(*patches)  # gives the batch norms their statistics
    theirs.eval()
    content = {"model": theirs.state_dict(), "args": argparse.Namespace(lr=1e-3)}
    torch.save(content, tmp_path / "checkpoint.pth", _use_new_zipfile_serialization=False)

    aligner = create_aligner(Options(aligner="patchflow", weights=tmp_path / "checkpoint.pth", device="cpu"))
    with torch.inference_mode():
        found = aligner.model(*patches).numpy()
    assert found.std(axis=0).min() > 0.2
    np.testing.assert_allclose(found, rows_and_columns(*patches)[:, ::-1], atol=0.02)
