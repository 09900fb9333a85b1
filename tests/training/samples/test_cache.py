import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from mvref.errors import InputError
from mvref.training.samples import cache


def test_jobs_that_start_together_share_the_work(tmp_path):
    written, all_at_work = [], threading.Barrier(3, timeout=30)

    def write(path):
        written.append(path)
        all_at_work.wait()  # a job that waited for another's file would never get here
        path.touch()

    def job(_):
        cache.build_missing(writers, 1, "Cutting")
        return all(path.exists() for path in writers)

    writers = {tmp_path / f"{number}.h5": write for number in range(6)}
    assert all(ThreadPoolExecutor(3).map(job, range(3)))
    assert sorted(written) == sorted(writers)


def test_a_file_system_without_locks_or_links_will_do(tmp_path, monkeypatch):
    def unsupported(*arguments, **keywords):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr(cache.FileLock, "acquire", unsupported)
    monkeypatch.setattr(cache.os, "link", unsupported)
    cache.build_missing({tmp_path / "a": lambda path: path.touch()}, 1, "Cutting")
    assert cache.adopt(tmp_path / "a", tmp_path / "b") == tmp_path / "a"


def test_a_cache_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"a\.h5.*cache_dir"):
        cache.build_missing({tmp_path / "file/a.h5": print}, 1, "Cutting")
