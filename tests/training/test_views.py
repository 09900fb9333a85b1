"""Training through the adjustment: its scenes, its samples and a whole run."""

import numpy as np
import pytest
import torch

from mvref.geometry.depth import transfer
from mvref.geometry.rendering.scenes import procedural_textures, render_scene
from mvref.io.megadepth.scenes import read_scene
from mvref.models.storage import load_model
from mvref.photogrammetry.stereo.learned import LearnedSurfaces
from mvref.training.fit.trainer import fit
from mvref.training.samples.views import view_sample
from tests.photogrammetry.stereo.test_learned import untrained
from tests.training.helpers import QUIET, configure

pytestmark = pytest.mark.slow


def test_solids_have_exact_depth_outlines_and_highlights_that_move():
    rng = np.random.default_rng(0)
    textures = [np.full((64, 64, 3), 100, np.uint8)]
    first, second = render_scene(textures, rng, 2, (320, 240), plates=0, light=0, solids=60)
    pixels = np.mgrid[:320:2, :240:2].reshape(2, -1).T.astype(float)
    on_solids = first.image[::2, ::2].transpose(1, 0, 2).reshape(-1, 3).std(axis=1) > 0
    there, confirmed = transfer(first, second, pixels[on_solids])
    assert confirmed.mean() > 0.3 and (np.abs(np.diff(first.depth)) > 0.1).mean() > 0.02
    here, there = pixels[on_solids][confirmed].astype(int), np.rint(there[confirmed]).astype(int)
    changes = np.abs(first.image[*here.T[::-1]].astype(int) - second.image[*there.T[::-1]]).max(axis=1)
    assert np.median(changes) < 3 and changes.max() > 40


def test_a_sample_puts_each_point_at_its_patches_centres():
    rng = np.random.default_rng(1)
    views = render_scene(procedural_textures(rng, 2, 256), rng, 3, (320, 240), solids=10)
    sample = view_sample(views, 4, 32, rng)
    seen = sample["seen"]
    assert seen[:, 0].all() and seen[:, 1:3].mean() > 0.6 and not seen[:, 3].any()
    for number, view in enumerate(views):
        rows, pose = seen[:, number], sample["cam_from_world"][number]
        pixels = view.camera.camera.project(sample["points"][rows] @ pose[:, :3].T + pose[:, 3])
        whole = pixels / sample["pixel_size"][rows, number, None] - sample["centre"][rows, number]
        np.testing.assert_allclose(whole, np.rint(whole), atol=1e-2)
        full = sample["pixel_size"][rows, number] == 1
        x, y = np.rint(whole[full]).astype(int).T
        np.testing.assert_array_equal(sample["colour"][rows, number][full, 17, 17], view.image[y, x])


def test_a_real_megadepth_pair_is_aligned_to_within_its_cameras_error(real_data):
    folder = real_data / "megadepth"
    scene = read_scene(folder, "sample", [folder / "sample.npz"], 0.1)
    rng = np.random.default_rng(0)
    sample = view_sample([frame.load() for frame in scene.groups(5, 1, rng)[0]], 5, 128, rng)
    outputs = (model := untrained()).loss(torch.utils.data.default_collate([sample]))
    outputs["loss"].backward()
    assert outputs["observations"] > 0.4 and 0 < outputs["pose_error"] < 30
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_the_experiment_trains_weights_for_cameras(tmp_path):
    small = (
        "data.scene_count=2",
        "data.validation_scenes=['0000']",
        "data.solids=10",
        "data.views=3",
        "data.patches=32",
    )
    short = "data.pairs_per_scene=4", "data.validation_pairs_per_scene=2", "schedule.epochs=1"
    folders = f"cache_dir='{tmp_path}/cache'", f"output_dir='{tmp_path}/run'", "trainer.accelerator=cpu"
    assert 0 < fit(configure("experiment=cameras", *small, *short, *folders, *QUIET)) < 3
    model = load_model(LearnedSurfaces, tmp_path / "run/best.ckpt")
    assert model.together[-1].weight.any() and model.seen_scenes == {
        "training": ["rendered/0001"],
        "validation": ["rendered/0000"],
    }


def test_pairs_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"set data\.views"):
        untrained().loss({"source": torch.zeros(2, 3, 33, 33)})
