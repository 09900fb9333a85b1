import hashlib
import re
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from mvref.errors import InputError
from mvref.features import feature_names, lightglue, load_feature
from mvref.io.outputs.cache import file_digest
from mvref.models.patchflow_start import VGG16_URL
from mvref.models.sources import OFFICIAL, Source
from mvref.models.weights import fetch, load_tensors
from tests.file_server import serve_files
from tests.training.helpers import Trap

HASH = hashlib.sha256(b"weights").hexdigest()


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("MVREF_WEIGHTS", str(tmp_path))
    with serve_files(monkeypatch, {"/net": b"weights", "/other": b"changed", "/page.html": b"<p>"}) as server:
        yield server


def cached(tmp_path):
    files = filter(Path.is_file, (tmp_path / "cache/mvref/weights").rglob("*"))
    return [path.name for path in files if path.suffix != ".lock"]


def test_a_supplied_file_is_taken_as_it_is(server, tmp_path, monkeypatch):
    monkeypatch.setitem(OFFICIAL, "net.pth", Source(f"{server.url}/net", HASH))
    (tmp_path / "net.pth").write_bytes(b"mine")
    assert fetch("net.pth", f"{server.url}/net").read_bytes() == b"mine" and not server.requests


def test_a_download_happens_once(server):
    assert [fetch("net.pth", f"{server.url}/net").read_bytes() for _ in range(2)] == [b"weights"] * 2
    assert server.requests == [("/net", 0)]


@pytest.mark.parametrize("path", ["/gone", "/net", "/page.html"])
def test_a_failed_download_says_what_to_put_where_and_leaves_nothing(server, tmp_path, path):
    server.cut_after = 3
    with pytest.raises(InputError) as refusal:
        fetch("net.pth", server.url + path)
    assert server.url + path in str(refusal.value) and str(tmp_path / "net.pth") in str(refusal.value)
    assert cached(tmp_path) == []


def test_an_official_file_must_have_its_hash(server, tmp_path, monkeypatch):
    monkeypatch.setitem(OFFICIAL, "net.pth", Source(f"{server.url}/other", HASH))
    with pytest.raises(InputError, match=f"SHA-256 is not {HASH}"):
        fetch("net.pth", f"{server.url}/other")
    assert cached(tmp_path) == []
    monkeypatch.setitem(OFFICIAL, "net.pth", Source(f"{server.url}/other", HASH, f"{server.url}/net"))
    assert fetch("net.pth", f"{server.url}/other").read_bytes() == b"weights"


def test_every_address_in_use_is_official_and_pinned():
    features = [load_feature(name) for name in feature_names()]
    used = {feature.checkpoint for feature in features if hasattr(feature, "checkpoint")}
    used |= {
        *lightglue.CHECKPOINTS.values(),
        "HardNet++.pth",
        "Pitts30K_struct.mat",
        VGG16_URL.rpartition("/")[2],
    }
    assert used == OFFICIAL.keys()
    for source in OFFICIAL.values():
        assert "github" not in source.url or re.search(r"/[0-9a-f]{40}/|/releases/download/", source.url)
        assert re.fullmatch("[0-9a-f]{64}", source.sha256) if source.sha256 else source.fallback is None


@pytest.mark.parametrize("name", ["aliked-n16.pth", "keynet_pytorch.pth", "r2d2_WASF_N16.pt"])
def test_the_hashes_are_those_of_the_official_files(real_data, name):
    assert file_digest(real_data / "weights" / name) == OFFICIAL[name].sha256


@pytest.mark.parametrize("zipped", [True, False])
def test_torch_files_load_with_their_arrays_and_never_their_code(tmp_path, zipped):
    content = {"state_dict": {"w": torch.ones(2)}, "score": np.float64(0.5), "ids": np.arange(3)}
    torch.save(content, tmp_path / "good", _use_new_zipfile_serialization=zipped)
    loaded = load_tensors(tmp_path / "good")
    assert loaded["state_dict"]["w"].tolist() == [1, 1] and (loaded["score"], loaded["ids"][2]) == (0.5, 2)

    torch.save({"w": Trap(tmp_path / "ran")}, tmp_path / "bad", _use_new_zipfile_serialization=zipped)
    with pytest.raises(InputError, match=r"bad: .*nothing in it was run"):
        load_tensors(tmp_path / "bad")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("save", [torch.save, safetensors.torch.save_file])
@pytest.mark.parametrize("kept", [0, 5, 200])
def test_a_file_cut_short_is_refused(tmp_path, save, kept):
    path = tmp_path / "net.bin"
    save({"w": torch.ones(100)}, path)
    assert load_tensors(path)["w"].sum() == 100
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"net\.bin"):
        load_tensors(path)
