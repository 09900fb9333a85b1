"""The wheel, installed in a read-only folder away from the checkout, does everything.

With only the packages of requirements-refiner.txt beside it, it still does the three jobs.
"""

import os
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from mvref.errors import NETWORK_MODULES
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import posed_cameras, read_model
from tests.io import posed
from tests.io.samples import Project, sample, textures, write_images
from tests.photogrammetry.sfm.scenes import photo, write_video

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip"]
OFFLINE = ["--no-deps", "--no-index", "--no-cache-dir", "--no-build-isolation"]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
REFINER = [
    line
    for line in (ROOT / "requirements-refiner.txt").read_text(encoding="utf-8").splitlines()
    if not line.startswith("#")
]
# Run as sitecustomize, so that it holds in the processes that mvref starts too.
AS_ON_WINDOWS = """
import os, signal, sys
import psutil  # it chooses its backend by sys.platform, which cannot be pretended
for module in ("fcntl", "grp", "pwd", "pymetis", "resource", "termios"):
    sys.modules[module] = None
for name in ("fork", "getuid", "geteuid", "killpg", "sched_getaffinity", "symlink", "sysconf", "wait4"):
    vars(os).pop(name, None)
for name in ("SIGALRM", "SIGHUP", "SIGUSR1", "SIGUSR2", "alarm", "pthread_sigmask", "setitimer"):
    vars(signal).pop(name, None)
"""


def run(*command, status=0, **settings):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=900, **settings)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def without_privileges():
    """Root writes even to read-only folders, but not from a user namespace of its own."""
    prefix = ["unshare", "--user"]
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    works = is_root and shutil.which("unshare") and not subprocess.run([*prefix, "true"]).returncode
    return prefix if works else []


def files_in(folder):
    return {path.relative_to(folder) for path in folder.rglob("*.*") if "__pycache__" not in path.parts}


def needed_by(requirements):
    """The installed distributions that pip would have chosen for `requirements`."""
    found, pending = {}, list(requirements)
    while pending:
        requirement = Requirement(pending.pop())
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            package = distribution(requirement.name)
            if package.name not in found:
                found[package.name] = package
                pending += package.requires or []
    return list(found.values())


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for name in ("mvref", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    return source


@pytest.fixture(scope="module")
def installed(source, tmp_path_factory):
    base = tmp_path_factory.mktemp("install")
    target = base / "site"
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", base, source)
    run(*PIP, "install", *OFFLINE, "--target", target, *base.glob("*.whl"))
    for path in (target, *target.rglob("*")):
        path.chmod(0o555)
    yield target
    for path in (target, *target.rglob("*")):
        path.chmod(0o755)


@pytest.fixture(scope="module")
def refiner_packages(tmp_path_factory):
    """A folder of links to those of this environment's packages that the refiner's requirements bring."""
    folder = tmp_path_factory.mktemp("refiner")
    for package in needed_by(REFINER):
        for name in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (folder / name).exists():
                (folder / name).symlink_to(package.locate_file(name))
    return folder


@pytest.fixture
def python_with(installed, tmp_path):
    """-S keeps the editable checkout out of reach; the dependencies come by PYTHONPATH."""

    def python_with(*folders):
        path = os.pathsep.join(map(str, [installed, *folders]))
        environment = os.environ | {"PYTHONPATH": path, "XDG_CACHE_HOME": str(installed.parent / "cache")}
        environment.pop("NUMBA_CACHE_DIR", None)
        start = [*without_privileges(), sys.executable, "-S"]
        return lambda *arguments, status=0: run(
            *start, *arguments, status=status, cwd=tmp_path, env=environment
        )

    return python_with


@pytest.fixture
def full(python_with):
    return python_with(*{package.locate_file("") for package in needed_by(PROJECT["dependencies"])})


@pytest.fixture
def refiner(python_with, refiner_packages):
    return python_with(refiner_packages)


def test_the_wheel_holds_every_file_of_the_package(installed):
    wanted = files_in(ROOT / "mvref") | {"conf" / path for path in files_in(ROOT / "conf")}
    assert wanted - files_in(installed / "mvref") == set()


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_git_url_installs_what_the_wheel_does(source, installed, tmp_path):
    for arguments in (["init"], ["add", "--all"], ["commit", "--no-gpg-sign", "--message=All"]):
        run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", *arguments, cwd=source)
    run(*PIP, "install", *OFFLINE, "--no-compile", "--target", tmp_path, f"git+{source.as_uri()}")
    assert files_in(tmp_path / "mvref") == files_in(installed / "mvref")
    assert (tmp_path / "bin" / "mvref").read_text() == (installed / "bin" / "mvref").read_text()


def test_every_dependency_has_a_lower_bound_for_test_oldest_to_pin():
    pinned = {pin.partition("==")[0] for pin in run(sys.executable, ROOT / ".ci" / "oldest.py").split()}
    extras = PROJECT["optional-dependencies"]
    assert {
        Requirement(r).name for r in PROJECT["dependencies"] + extras["slurm"] + extras["dinov2"]
    } <= pinned


def test_the_refiner_is_the_project_without_its_networks_and_under_1_gb(refiner_packages):
    left_out = [Requirement(line).name for line in PROJECT["dependencies"] if line not in REFINER]
    assert sorted(name.replace("-", "_") for name in left_out) == sorted(NETWORK_MODULES)
    assert set(REFINER) <= set(PROJECT["dependencies"])
    assert not any((refiner_packages / name).exists() for name in NETWORK_MODULES)
    files = [package.locate_file(file) for package in needed_by(REFINER) for file in package.files]
    assert 2e8 < sum(file.stat().st_size for file in files if file.suffix != ".pyc" and file.exists()) < 1e9


def test_the_refiner_refines_keypoints(refiner, installed, tmp_path):
    script = installed / "bin" / "mvref"
    printed = refiner(script, "demo")
    assert "Median error after" in printed and "Verdict: good" in printed.rpartition("Wrote")[2]
    project = Project(tmp_path)
    for command in (project.colmap_command, project.hloc_command):
        assert "Moved" in refiner(script, *command)


def test_a_read_only_install_keeps_its_kernels_in_the_users_cache(refiner, installed, tmp_path):
    if refiner("-c", f"import os; print(os.access({str(installed)!r}, os.W_OK))") != "False\n":
        pytest.skip("this user can write anywhere")
    command = installed / "bin" / "mvref", *Project(tmp_path).colmap_command, "--overwrite"
    refiner(*command)
    assert any((installed.parent / "cache").rglob("*.nbi")) and not any(installed.rglob("*.nbi"))
    assert "Compiling" not in refiner(*command)


def test_the_refiner_refines_checks_and_exports_cameras(refiner, installed, tmp_path):
    posed.write_project(tmp_path / "project")
    refiner(
        installed / "bin" / "mvref",
        "refine",
        "--model",
        "project",
        "--output",
        "out",
        "--intrinsics",
        "fixed",
    )
    before, after = (
        pose_errors(posed_cameras(model), posed_cameras(posed.truth())).rotation_deg
        for model in (posed.rough(), read_model(tmp_path / "out"))
    )
    assert after < before / 3
    refined = "--images", "project/images", "--model", "out"
    assert "Verdict: good" in refiner(installed / "bin" / "mvref", "check", *refined)
    refiner(
        installed / "bin" / "mvref", "export", *refined, "--output", "dataset", "--depth", "--world", "level"
    )
    assert len(list(tmp_path.glob("dataset/depths/*"))) == 6


def test_the_refiner_reconstructs_from_a_video(refiner, installed, tmp_path):
    write_video(tmp_path / "clip.mp4", [photo(degrees) for degrees in range(-9, 9, 3)])
    refiner(
        installed / "bin" / "mvref", "reconstruct", "--images", "clip.mp4", "--output", "out", "--frames", "6"
    )
    assert read_model(tmp_path / "out").num_reg_images() == 6


def test_the_refiner_evaluates(refiner, tmp_path):
    image = sample().images["a.png"]
    sequence = write_images(tmp_path / "v_shift", {f"{k}.png": image[k - 1 :] for k in range(1, 7)})
    for k in range(2, 7):
        np.savetxt(sequence / f"H_1_{k}", [[1, 0, 0], [0, 1, 1 - k], [0, 0, 1]])
    assert "refined" in refiner("-m", "mvref.evaluation", "task=hpatches", "data_root=v_shift", "threads=1")


@pytest.mark.parametrize(
    "command",
    [
        "mvref refine --images images --database in.db --output out.db --aligner patchflow",
        "mvref reconstruct --images images --output out --feature superpoint",
        "mvref.evaluation data_root=images feature=aliked",
        "mvref.evaluation data_root=images pairs=netvlad",
        "mvref.training experiment=smoke",
    ],
)
def test_what_needs_torch_says_what_to_install(refiner, tmp_path, command):
    Project(tmp_path)
    output = refiner("-m", *command.split(), status=2)
    assert "pip install ." in output and "Traceback" not in output


def test_nothing_that_only_posix_has_is_needed(python_with, refiner_packages, tmp_path):
    (tmp_path / "windows").mkdir()
    (tmp_path / "windows" / "sitecustomize.py").write_text(AS_ON_WINDOWS)
    python = python_with(tmp_path / "windows", refiner_packages)
    # memory_cap asks sys.platform, which cannot be pretended, before it imports `resource`.
    no_cap = "from mvref.io import memory; memory.memory_cap = lambda: None"
    start = "-c", f"import sitecustomize; {no_cap}; from mvref.cli import run; run()"
    project = Project(tmp_path)
    for command in (project.colmap_command, project.hloc_command):
        assert "Moved" in python(*start, *command)
    write_video(tmp_path / "clip.mp4", [photo(degrees) for degrees in range(-9, 9, 3)])
    python(*start, "reconstruct", "--images", "clip.mp4", "--output", "out", "--frames", "6")
    assert read_model(tmp_path / "out").num_reg_images() == 6


def test_training_runs(full, tmp_path):
    write_images(tmp_path / "photos", {f"{index}.png": image for index, image in enumerate(textures())})
    settings = (
        "experiment=photos data_root=photos output_dir=run threads=1 schedule.epochs=1 data.batch_size=2 "
        "data.pairs_per_epoch=4 data.validation_pairs=2 data.rendered_scenes=2"
    )
    full("-m", "mvref.training", *settings.split())
    assert any((tmp_path / "run").rglob("*.safetensors"))
