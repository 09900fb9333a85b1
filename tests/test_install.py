"""The wheel, installed in a read-only folder away from the checkout, does everything."""

import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.io.samples import Project, sample, snapshot, textures, write_images, write_rendered_photos

ROOT = Path(__file__).parents[1]


def run(*command, **settings):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=900, **settings)
    assert done.returncode == 0, done.stderr
    return done.stdout


def without_privileges():
    """Root writes even to read-only folders, but not from a user namespace of its own."""
    prefix = ["unshare", "--user"]
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    works = is_root and shutil.which("unshare") and not subprocess.run([*prefix, "true"]).returncode
    return prefix if works else []


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    base = tmp_path_factory.mktemp("install")
    source, target = base / "source", base / "site"
    for name in ("mvref", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip, offline = [sys.executable, "-m", "pip"], ["--no-deps", "--no-index", "--no-cache-dir"]
    run(*pip, "wheel", *offline, "--no-build-isolation", "--wheel-dir", base, source)
    run(*pip, "install", *offline, "--target", target, *base.glob("*.whl"))
    shutil.rmtree(source)
    for path in (target, *target.rglob("*")):
        path.chmod(0o555)
    yield target
    for path in (target, *target.rglob("*")):
        path.chmod(0o755)


@pytest.fixture
def python(installed, tmp_path):
    """-S keeps the editable checkout out of reach; the dependencies come by PYTHONPATH."""
    path = os.pathsep.join([str(installed), *site.getsitepackages()])
    environment = os.environ | {"PYTHONPATH": path, "XDG_CACHE_HOME": str(installed.parent / "cache")}
    prefix, before = without_privileges(), snapshot(installed)
    yield lambda *arguments: run(*prefix, sys.executable, "-S", *arguments, cwd=tmp_path, env=environment)
    assert not prefix or snapshot(installed) == before


def test_the_wheel_holds_every_file_of_the_package(installed):
    def files(folder):
        return {path.relative_to(folder) for path in folder.rglob("*.*") if "__pycache__" not in path.parts}

    wanted = files(ROOT / "mvref") | {"conf" / path for path in files(ROOT / "conf")}
    assert wanted - files(installed / "mvref") == set()


def test_the_commands_run(python, installed, tmp_path):
    script = installed / "bin" / "mvref"
    assert "Median error after" in python(script, "demo")
    project = Project(tmp_path)
    for command in (project.colmap_command, project.hloc_command):
        assert "Moved" in python(script, *command)
    write_rendered_photos(tmp_path / "photos", size=(400, 300))
    assert "Registered 4 of 4" in python(script, "reconstruct", "--images", "photos", "--output", "model")


def test_training_runs(python, tmp_path):
    write_images(tmp_path / "photos", {f"{index}.png": photo for index, photo in enumerate(textures())})
    settings = (
        "experiment=photos data_root=photos output_dir=run threads=1 schedule.epochs=1 data.batch_size=2 "
        "data.pairs_per_epoch=4 data.validation_pairs=2 data.rendered_scenes=2"
    )
    python("-m", "mvref.training", *settings.split())
    assert any((tmp_path / "run").rglob("*.safetensors"))


def test_evaluation_runs(python, tmp_path):
    image = sample().images["a.png"]
    sequence = write_images(tmp_path / "v_shift", {f"{k}.png": image[k - 1 :] for k in range(1, 7)})
    for k in range(2, 7):
        np.savetxt(sequence / f"H_1_{k}", [[1, 0, 0], [0, 1, 1 - k], [0, 0, 1]])
    assert "refined" in python("-m", "mvref.evaluation", "task=hpatches", "data_root=v_shift", "threads=1")
