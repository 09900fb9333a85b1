import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import safetensors.torch
import torch

from mvref.errors import InputError
from mvref.models.weights import fetch, load_tensors
from tests.training.helpers import Trap


class Files(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.send_response(404 if self.path == "/gone" else 200)
        self.send_header("Content-Type", "text/html" if self.path == "/page" else "application/octet-stream")
        self.send_header("Content-Length", "99" if self.path == "/short" else "7")
        self.end_headers()
        self.wfile.write(b"weights")

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("MVREF_WEIGHTS", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Files) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_a_supplied_file_is_taken_as_it_is(server, tmp_path):
    (tmp_path / "net.pth").write_bytes(b"mine")
    assert fetch("net.pth", f"{server.url}/net").read_bytes() == b"mine" and not server.requests


def test_a_download_happens_once(server):
    assert [fetch("net.pth", f"{server.url}/net").read_bytes() for _ in range(2)] == [b"weights"] * 2
    assert server.requests == ["/net"]


@pytest.mark.parametrize("path", ["/gone", "/short", "/page"])
def test_a_failed_download_says_what_to_put_where_and_leaves_nothing(server, tmp_path, path):
    with pytest.raises(InputError) as refusal:
        fetch("net.pth", server.url + path)
    assert server.url + path in str(refusal.value) and str(tmp_path / "net.pth") in str(refusal.value)
    assert not list((tmp_path / "cache/mvref/weights").iterdir())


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
