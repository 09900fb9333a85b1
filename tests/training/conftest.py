import shutil

import numpy as np
import pytest
import torch

from mvref.geometry.rendering.scenes import procedural_textures, render_scene
from tests.training.helpers import data_module


@pytest.fixture(scope="session")
def views():
    rng = np.random.default_rng(4)
    return render_scene(procedural_textures(rng, size=256), rng, views=2, size=(400, 300), light=0)


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    """A cache that holds the smoke experiment's scenes and crops."""
    folder = tmp_path_factory.mktemp("cache")
    data_module("experiment=smoke", f"cache_dir='{folder}'")
    return folder


@pytest.fixture
def smoke(cache):
    return ["experiment=smoke", f"cache_dir='{cache}'", "trainer.accelerator=cpu"]


@pytest.fixture
def dataset(cache, tmp_path):
    """A copy of the scenes 0000 to 0002, in the D2-Net layout, to damage."""
    root, records = tmp_path / "megadepth", shutil.ignore_patterns(".*")
    for scene in cache.glob("*/rendered/[!.]*"):
        shutil.copytree(scene, root, ignore=records, dirs_exist_ok=True)
    return root


@pytest.fixture(autouse=True)
def private_wandb(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    for variable in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(variable, str(tmp_path / "wandb-home"))


@pytest.fixture(autouse=True)
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)
