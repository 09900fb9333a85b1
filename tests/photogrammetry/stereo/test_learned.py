import logging
import pickle

import numpy as np
import pytest
import torch

from mvref.aligners import create_aligner
from mvref.io.colmap.model import posed_cameras
from mvref.models.headers import shipped_weights
from mvref.models.storage import export_model
from mvref.options import Options
from mvref.photogrammetry.stereo.learned import LearnedSurfaces, SurfaceNetwork
from mvref.training.samples.views import view_sample
from tests.photogrammetry.refine.test_method import TRUTH, disturbed, errors, refine
from tests.photogrammetry.sfm.scenes import camera, view


def untrained():
    torch.manual_seed(0)
    (model := LearnedSurfaces()).initialize()
    return model


def batch_of(*groups):
    samples = [
        view_sample([view(camera(a)) for a in angles], 4, 48, np.random.default_rng(0)) for angles in groups
    ]
    return torch.utils.data.default_collate(samples)


def poses(result):
    return np.array([posed.cam_from_world for posed in posed_cameras(result.model).values()])


def test_the_loss_measures_poses_and_reaches_every_layer():
    model, batch = untrained(), batch_of((0, -12, 6, 14), (3, 12))
    assert not batch["seen"][1, :, 2:].any() and batch["seen"][0].float().mean() > 0.7
    optimiser = torch.optim.Adam(model.parameters(), 1e-4)
    for _ in range(2):  # the last layers start at zero, and so hide the others from the first step
        optimiser.zero_grad()
        (outputs := model.loss(batch))["loss"].backward()
        optimiser.step()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())
    assert outputs["observations"] > 2

    batch["centre"][:, :, 1] += torch.tensor([0.0, 1.0])  # the photo is where it was, and its camera is not
    batch["disturbance"][:, :, 1] -= torch.tensor([0.0, 1.0])
    assert model.loss(batch)["pose_error"] > 1.2 * outputs["pose_error"]


def test_a_sample_with_nothing_to_align_gives_a_finite_loss():
    batch = batch_of((0, 6))
    batch["grey"][:], batch["colour"][:] = 90, 90
    (loss := (model := untrained()).loss(batch)["loss"]).backward()
    assert loss.isfinite() and all(p.grad.isfinite().all() for p in model.parameters())


def test_features_and_weights_each_reach_the_cameras(tmp_path):
    def refined(change):
        with torch.no_grad():
            change(model := untrained())
        export_model(model, path := tmp_path / "weights")
        return poses(refine(disturbed(TRUTH), aligner="learned", weights=path, rounds=1))

    plain = poses(refine(disturbed(TRUTH), rounds=1))
    np.testing.assert_allclose(refined(lambda model: None), plain, atol=1e-9)
    for part in ("colours", "together"):
        changed = refined(lambda model, part=part: getattr(model, part)[-1].weight.normal_(0, 0.2))
        assert 1e-6 < np.abs(changed - plain).max() < 1e-2


def test_the_shipped_network_refines_cameras():
    assert errors(refine(disturbed(TRUTH), aligner="learned")).rotation_deg < 0.02


def test_weights_replace_only_their_own_model(caplog):
    with caplog.at_level(logging.WARNING, "mvref"):
        network = SurfaceNetwork(Options(weights=shipped_weights("learned")))
        aligner = create_aligner(Options(aligner="learned", weights=shipped_weights("surfaces")))
    assert (network.weights.path.stem, aligner.path.stem) == ("surfaces", "learned")
    assert "for keypoints, so cameras get" in caplog.text and "for cameras, so keypoints get" in caplog.text
    assert pickle.loads(pickle.dumps(network)).fingerprint() == network.fingerprint()
    with pytest.raises(ValueError, match="weights of the model 'patchflow'"):
        SurfaceNetwork(Options(weights=shipped_weights("patchflow")))
