import sys

import pytest

from mvref.io.memory import is_out_of_memory
from tests.io.samples import Project, run_python

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")


def capped(megabytes, *arguments, **settings):
    import resource

    limit = (megabytes << 20, megabytes << 20)
    return run_python(
        *arguments, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, limit), **settings
    )


def test_the_ways_in_which_libraries_say_it():
    wrapped = ImportError("cannot import the C extension")
    wrapped.__cause__ = ImportError("libblas.so: failed to map segment from shared object")
    assert all(map(is_out_of_memory, [MemoryError(), RuntimeError("std::bad_alloc"), wrapped]))
    assert not any(map(is_out_of_memory, [ImportError("no module named x"), OSError(28, "No space left")]))


@linux_only
@pytest.mark.parametrize("megabytes", [250, 600])
@pytest.mark.slow
def test_too_little_memory_is_a_message(megabytes, tmp_path):
    project = Project(tmp_path)
    done = capped(megabytes, "-m", "mvref", *project.colmap_command)
    if done.returncode:
        assert done.returncode == 1 and "out of memory under the limit" in done.stderr, done.stderr
    assert "Traceback" not in done.stderr
    assert project.out_db.exists() == (done.returncode == 0)


@linux_only
@pytest.mark.parametrize(("child", "code"), [("import os; os.abort()", 1), ("raise SystemExit(2)", 2)])
@pytest.mark.slow
def test_a_native_crash_under_a_cap_is_explained_and_other_exits_pass(child, code, tmp_path):
    (tmp_path / "mvref.py").write_text(
        child
    )  # in the working directory, so that it stands in for the command
    watcher = "import sys; from mvref.io.memory import run_watched; sys.exit(run_watched([]))"
    done = capped(2000, "-P", "-c", watcher, cwd=tmp_path)
    assert (done.returncode, "out of memory" in done.stderr) == (code, code == 1)
