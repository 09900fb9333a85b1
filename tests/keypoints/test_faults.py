"""Whatever stops a run, the input is intact and the output is whole or absent."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

from mvref.cli.commands import main
from mvref.io.outputs.atomic import atomic_output
from tests.io.samples import (
    Project,
    assert_refused,
    assert_same,
    database_keypoints,
    hloc_keypoints,
    run_python,
    snapshot,
    sql,
)

pytestmark = pytest.mark.slow

# Runs the command line, and sends itself a signal once the named function has written to the draft.
STOPPED = """
import os, pkgutil, sys
from mvref.cli.commands import main
owner, name, number = pkgutil.resolve_name(sys.argv[1]), sys.argv[2], int(sys.argv[3])
original = getattr(owner, name)
def stop(*arguments):
    original(*arguments)
    os.kill(os.getpid(), number)
setattr(owner, name, stop)
sys.exit(main(sys.argv[4:]))
"""
FORMATS = ["colmap", "hloc"]


def parts(project, kind):
    return (
        (project.colmap_command, project.out_db)
        if kind == "colmap"
        else (project.hloc_command, project.out_h5)
    )


def assert_refined(output):
    if output.suffix == ".db":
        assert_same({name: points - 0.5 for name, points in database_keypoints(output).items()})
    else:
        assert_same(hloc_keypoints(output))


@pytest.mark.parametrize("kind", FORMATS)
def test_an_existing_output_needs_overwrite(kind, tmp_path, capsys):
    command, output = parts(Project(tmp_path), kind)
    output.write_text("mine")
    assert_refused(command, tmp_path, capsys, output, "--overwrite")
    kept = output.with_suffix(f".kept{output.suffix}")
    for _ in range(2):  # the second run replaces its own file, and keeps no more
        assert main([*command, "--overwrite"]) == 0
        assert list(tmp_path.glob("*.kept*")) == [kept] and kept.read_text() == "mine"
    assert capsys.readouterr().err.count(f"Kept {output} as {kept}") == 1
    assert_refined(output)


@pytest.mark.parametrize("kind", FORMATS)
def test_an_output_is_not_named_as_another_format(kind, tmp_path, capsys):
    command, _ = parts(Project(tmp_path), kind)
    for name in ("back.xml", "back.JSON", "back.h5" if kind == "colmap" else "back.db"):
        assert_refused([*command, "--output", tmp_path / name], tmp_path, capsys, name, "the output is a")


@pytest.mark.parametrize("flag", ["--output", "--report"])
@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_no_input_is_ever_replaced(flag, link, tmp_path, capsys):
    project = Project(tmp_path)
    cases = [(project.colmap_command, project.database), (project.colmap_command, project.images / "a.png")]
    for command, path in [
        *cases,
        (project.hloc_command, project.features),
        (project.hloc_command, project.matches),
    ]:
        if link:
            link(path, path := tmp_path / f"link-{path.name}")
        assert_refused([*command, flag, path, "--overwrite"], tmp_path, capsys, path, "never replaces")


def test_outputs_that_cannot_be_written_are_refused_at_once(tmp_path, capsys):
    project = Project(tmp_path)
    start = [*project.colmap_command, "--overwrite"]
    assert_refused([*start, "--output", project.images], tmp_path, capsys, "folder")
    assert_refused([*start, "--output", project.features / "out.db"], tmp_path, capsys, "cannot write")
    assert_refused([*start, "--report", project.out_db], tmp_path, capsys, project.out_db)


@pytest.mark.parametrize(
    ("kind", "place", "number"),
    [
        ("colmap", ("mvref.io.colmap.database:Database", "store_verified"), signal.SIGKILL),
        ("colmap", ("mvref.io.colmap.database:Database", "write_keypoints"), signal.SIGTERM),
        ("hloc", ("mvref.io.hloc.files", "write"), signal.SIGKILL),
        ("hloc", ("mvref.io.hloc.files", "write"), signal.SIGINT),
    ],
)
def test_a_run_stopped_while_writing_leaves_no_output_and_resumes(kind, place, number, tmp_path, monkeypatch):
    command, output = parts(Project(tmp_path), kind)
    before = snapshot(tmp_path)
    stopped = run_python(
        "-c",
        STOPPED,
        *place,
        int(number),
        *command,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    assert stopped.returncode == (-number if number == signal.SIGKILL else 130), stopped.stderr
    assert "Traceback" not in stopped.stderr and not output.exists()
    assert snapshot(tmp_path).items() >= before.items()

    assert main([*command, "--aligner", "mistyped"]) == 2
    monkeypatch.setattr("mvref.keypoints.api.refuse_other_photos", lambda *_: None)
    monkeypatch.setattr(
        "mvref.io.images.image_set.ImageSet.read", lambda *_, **__: pytest.fail("it aligned again")
    )
    assert main(command) == 0
    monkeypatch.undo()
    assert snapshot(tmp_path).keys() - before.keys() == {output}
    assert_refined(output)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_write_that_fails_keeps_the_old_output(kind, tmp_path):
    import resource

    command, output = parts(Project(tmp_path), kind)
    output.write_text("old")
    before = snapshot(tmp_path)
    limit = (7000, 7000)  # more than a shard of flows, and less than either output
    failed = run_python(
        "-m",
        "mvref",
        *command,
        "--overwrite",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit),
    )
    assert failed.returncode == 1 and "File too large" in failed.stderr, failed.stderr
    assert "Traceback" not in failed.stderr
    assert snapshot(tmp_path).items() >= before.items()


# Leaves more and more room on a small disk until the command fits, and checks every failure on the way.
FILLING = """
import os, shutil, sys
from pathlib import Path
from mvref.cli.commands import main
disk, command = Path(sys.argv[1]), sys.argv[2:]
output, filler, failures = Path(command[-1]), disk / "filler", 0
for room in (4096 * int(1.4**step) for step in range(2, 21)):
    filler.write_bytes(bytes(shutil.disk_usage(disk).total - room))
    if main(command) == 0:
        break
    assert os.listdir(disk) == ["filler"], os.listdir(disk)
    failures += 1
shutil.copy(output, disk.parent)
print("failures", failures)
"""


@pytest.mark.parametrize("kind", FORMATS)
def test_a_disk_that_fills_up_at_any_point(kind, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    private = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c"]
    private += ['mount -t tmpfs -o size=4m small "$0" && exec "$@"', str(disk)]
    if not shutil.which("unshare") or subprocess.run([*private, "true"], capture_output=True).returncode:
        pytest.skip("needs a mount namespace for a small disk")
    project = Project(tmp_path)
    command, output = parts(project, kind)
    before = snapshot(tmp_path)
    command = [*command[:-2], "--work-dir", str(tmp_path / "work"), "--output", str(disk / output.name)]
    run = subprocess.run(
        [*private, sys.executable, "-c", FILLING, disk, *command], capture_output=True, text=True, timeout=600
    )
    assert run.returncode == 0, run.stderr
    assert int(run.stdout.split()[-1]) >= 1 and "No space left" in run.stderr
    assert "damaged" not in run.stderr
    assert snapshot(tmp_path).items() >= before.items()
    assert_refined(output)
    if kind == "colmap":
        assert sql(output, "SELECT rows FROM two_view_geometries") == [(60,)] * 3


def test_a_folder_is_replaced_whole_or_not_at_all(tmp_path):
    target = tmp_path / "model"
    (target / "old").mkdir(parents=True)
    with pytest.raises(KeyboardInterrupt), atomic_output(target) as draft:
        (draft / "new").mkdir(parents=True)
        raise KeyboardInterrupt
    assert set(snapshot(tmp_path)) == {target, target / "old"}
    with atomic_output(target) as draft:
        (draft / "new").mkdir(parents=True)
    assert set(snapshot(tmp_path)) == {target, target / "new"}
