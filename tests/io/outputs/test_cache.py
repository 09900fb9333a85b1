"""The one cache: whole entries, made again if damaged, and right with no lock."""

import errno
import fcntl
import importlib
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvref.io.outputs.atomic import lock_file
from mvref.io.outputs.cache import Cache, code_digest
from mvref.io.outputs.file import output_file
from mvref.models.weights import fetch
from tests.file_server import serve_files

ARRAYS = {"a": np.arange(50.0), "b": np.ones((3, 2), np.uint8)}


def write_model(folder):
    (folder / "points.bin").write_bytes(b"points")


@given(st.floats(0, 0.999), st.integers(1, 64), st.booleans())
def test_damaged_arrays_are_never_returned(tmp_path_factory, place, length, cut):
    cache = Cache(tmp_path_factory.mktemp("cache"))
    cache.arrays("kind", "key", lambda: ARRAYS)
    data = (path := cache.path("kind", "key")).read_bytes()
    start = int(place * len(data))
    path.write_bytes(data[:start] if cut else data[:start] + bytes(length) + data[start + length :])
    np.testing.assert_equal(cache.arrays("kind", "key", lambda: ARRAYS), ARRAYS)


@pytest.mark.parametrize("name", ["points.bin", ".mvref"])
@pytest.mark.parametrize("content", [b"\0" * 6, b"poi", None])
def test_a_damaged_folder_is_made_again(tmp_path, name, content):
    folder = Cache(tmp_path).folder("models", "key", write_model)
    assert Cache(tmp_path).folder("models", "key", None) == folder
    (folder / name).unlink() if content is None else (folder / name).write_bytes(content)
    assert (Cache(tmp_path).folder("models", "key", write_model) / "points.bin").read_bytes() == b"points"


def test_a_full_disk_is_named_and_leaves_no_entry(tmp_path):
    def fill(folder):
        write_model(folder)
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="key: cannot write to the cache: No space left"):
        Cache(tmp_path).folder("models", "key", fill)
    assert not list((tmp_path / "v1/models").iterdir())


@pytest.fixture(params=["local to each node", "absent"])
def no_locks(request, monkeypatch):
    def flock(*_):
        if request.param == "absent":
            raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)


def test_jobs_that_make_one_entry_at_once_leave_the_first_in_place(tmp_path, no_locks):
    together = threading.Barrier(3, timeout=60)

    def job(number):
        def make(folder):
            together.wait()
            (folder / "maker").write_text(str(number))

        return (Cache(tmp_path).fill("kind", {"key": make}, 1, "Making")[0] / "maker").read_text()

    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(job, range(3)))) == 1


def test_the_lock_file_of_a_killed_job_stops_nobody(tmp_path, no_locks):
    (tmp_path / "v1/kind").mkdir(parents=True)
    for locked in (tmp_path / "v1/kind/key", tmp_path / "out"):
        lock_file(locked).touch()
    assert Cache(tmp_path).fill("kind", {"key": write_model}, 1, "Making")[0].is_dir()
    with output_file(tmp_path / "out", overwrite=False) as draft:
        draft.write_text("ours")
    assert (tmp_path / "out").read_text() == "ours"


def test_nodes_fetch_weights_at_once_and_again_when_they_are_damaged(tmp_path, monkeypatch, no_locks):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    weights = bytes(range(256)) * 4096
    with serve_files(monkeypatch, {"/net": weights}) as server, ThreadPoolExecutor(3) as pool:
        paths = list(pool.map(fetch, ["net.pth"] * 3, [f"{server.url}/net"] * 3))
        assert [path.read_bytes() for path in paths] == [weights] * 3
        paths[0].write_bytes(bytes(len(weights)))
        assert fetch("net.pth", f"{server.url}/net").read_bytes() == weights


def test_a_plugins_key_follows_its_code_and_not_its_module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    source = (
        "import mvref\nclass Mine(mvref.AffineAligner):\n    def gain(self):\n        import its_helper\n"
    )

    def key(module, edit="", helper="GAIN = 1"):
        (tmp_path / f"{module}.py").write_text(source + edit)
        (tmp_path / "its_helper.py").write_text(helper)
        importlib.invalidate_caches()
        try:
            return code_digest(importlib.import_module(module).Mine)
        finally:
            del sys.modules[module]

    assert key("here") == key("there")
    assert len({key("here"), key("here", edit="        return 2\n"), key("here", helper="GAIN = 2")}) == 3
