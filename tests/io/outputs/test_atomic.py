import errno
from pathlib import Path

import numpy as np
import pytest

from mvref.errors import InputError
from mvref.io.outputs import atomic
from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.cache import Cache
from mvref.io.outputs.file import output_file
from mvref.keypoints.shards.store import ShardStore


@pytest.fixture
def held_open(monkeypatch):
    """As on Windows: the next renames of a draft are refused, once for each item of the returned list."""
    refusals, replace = [], Path.replace

    def refusing(source, target):
        if refusals and source.parent.name.startswith(".mvref-draft"):
            refusals.pop()()
            raise PermissionError(13, "the file is being used by another process")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(atomic, "_BUSY_PAUSES", (0, 0))
    return refusals


def test_a_file_that_is_open_for_a_moment_is_replaced(tmp_path, held_open):
    held_open += [lambda: None] * 2
    with atomic_output(tmp_path / "a") as draft:
        draft.write_text("new")
    assert (tmp_path / "a").read_text() == "new"


def test_a_folder_that_cannot_be_replaced_stays(tmp_path, held_open):
    (tmp_path / "model" / "mine").mkdir(parents=True)
    held_open += [lambda: None] * 3
    with pytest.raises(PermissionError), atomic_output(tmp_path / "model") as draft:
        draft.mkdir()
    assert [path.name for path in tmp_path.rglob("*")] == ["model", "mine"]


def test_an_entry_that_another_job_stored_and_holds_open_is_no_failure(tmp_path, held_open):
    cache = Cache(tmp_path)
    held_open += [(cache.root / "kind" / "key.npz").touch] * 3
    assert cache.arrays("kind", "key", lambda: {"a": np.ones(2)})["a"].sum() == 2


@pytest.mark.parametrize(("number", "kind"), [(errno.ENOSPC, OSError), (errno.EACCES, InputError)])
@pytest.mark.parametrize(
    "start", [Cache, lambda path: ShardStore(path, "key"), lambda path: output_file(path, False).__enter__()]
)
def test_a_full_disk_is_the_machines_failure_everywhere(start, number, kind, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(number, "the cause")

    monkeypatch.setattr(Path, "mkdir", refuse)
    with pytest.raises(kind, match=r"cannot write.*the cause"):
        start(tmp_path / "out")
