import hashlib
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from mvref.errors import InputError
from mvref.evaluation.datasets import sequences as hpatches
from mvref.evaluation.datasets.sequences import RELEASE, download_hpatches, find_sequences
from tests.evaluation.worlds import rows, run
from tests.file_server import serve_files


@pytest.fixture
def archive(sequences, tmp_path):
    shutil.copytree(sequences / "v_b", tmp_path / "source" / RELEASE / "v_b")
    return Path(shutil.make_archive(tmp_path / "archive", "zip", tmp_path / "source")).read_bytes()


@pytest.fixture
def hub(archive, monkeypatch):
    """Like the real one, it redirects to where the bytes are."""
    monkeypatch.setattr(hpatches, "SHA256", hashlib.sha256(archive).hexdigest())
    with serve_files(monkeypatch, {f"/{hpatches.ARCHIVE}": "/bytes", "/bytes": archive}) as server:
        monkeypatch.setenv("HF_ENDPOINT", server.url)
        yield server


def starts(hub):
    return [start for path, start in hub.requests if path == "/bytes"]


@pytest.mark.slow
def test_hpatches_is_fetched_only_when_asked_for_and_only_once(hub, tmp_path):
    root = tmp_path / "data" / "hpatches"
    with pytest.raises(InputError, match="download=true"):
        run("hpatches", root, tmp_path)
    assert not hub.requests
    for _ in range(2):
        assert rows(run("hpatches", root, tmp_path, "download=true"), "hpatches")["all", "raw"]["pairs"] == 5
    assert starts(hub) == [0]
    assert [path.name for path in root.iterdir() if path.suffix != ".lock"] == [RELEASE]


def test_a_broken_download_resumes_in_the_same_run_and_in_the_next(hub, tmp_path):
    hub.cut_after, hub.up_for = 1024, 4
    with pytest.raises(InputError, match=r"503.*The same command resumes"):
        download_hpatches(tmp_path / "data")
    assert not find_sequences(tmp_path / "data")
    hub.cut_after, hub.up_for = None, 99
    download_hpatches(tmp_path / "data")
    assert starts(hub) == [0, 1024, 2048]
    assert len(find_sequences(tmp_path / "data")) == 1


@pytest.mark.parametrize(("kept", "has_ranges"), [(500, False), (None, True)])
def test_a_server_without_ranges_and_a_part_that_is_whole(hub, archive, tmp_path, kept, has_ranges):
    (tmp_path / f"{RELEASE}.zip.partial").write_bytes(archive[:kept])
    hub.has_ranges = has_ranges
    download_hpatches(tmp_path)
    assert len(find_sequences(tmp_path)) == 1


def test_other_bytes_are_discarded(hub, archive, tmp_path):
    hub.files["/bytes"] = archive[::-1]
    with pytest.raises(InputError, match="SHA-256"):
        download_hpatches(tmp_path / "data")
    assert not list((tmp_path / "data").glob("hpatches*"))


@pytest.mark.slow
def test_the_jobs_of_a_sweep_download_once(hub, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(download_hpatches, [tmp_path / "data"] * 3))
    assert starts(hub) == [0]


def test_the_users_own_archive_is_unpacked_and_kept(hub, archive, tmp_path):
    (own := tmp_path / f"{RELEASE}.zip").write_bytes(archive[:-200])
    with pytest.raises(InputError, match=r"release\.zip is damaged"):
        download_hpatches(tmp_path)
    own.write_bytes(archive)
    download_hpatches(tmp_path)
    assert len(find_sequences(tmp_path)) == 1 and own.exists() and not hub.requests
