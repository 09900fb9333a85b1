"""Stored machine code is used again only while every source behind it is unchanged."""

import importlib
import subprocess
import sys

import pytest

from mvref import compiled, sources

SOURCES = {
    "__init__": "",
    "base": "FLOOR = 1",
    "settings": "from .base import FLOOR\nLIMIT = 10 * FLOOR",
    "steps": "from mvref.compiled import inner_kernel\n@inner_kernel\ndef double(x):\n    return 2 * x",
    "unrelated": "OTHER = 1",
    "top": (
        "from mvref.compiled import inner_kernel\nfrom toy import settings\nfrom toy.steps import double\n"
        "@inner_kernel\ndef total(x):\n    return double(x) + settings.LIMIT"
    ),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Edits a small package, and imports it as a new process would. Gives the result, and if it compiled."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "toy").mkdir()

    def run(**edits):
        for name, source in (SOURCES | edits).items():
            (tmp_path / "toy" / f"{name}.py").write_text(source)
        compiled._source_hash.cache_clear()
        sources._imports.cache_clear()
        importlib.invalidate_caches()
        try:
            importlib.import_module("toy.unrelated")
            total = importlib.import_module("toy.top").total
            return total(1), bool(total.stats.cache_misses)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
                del sys.modules[name]

    assert run() == (12, True)
    return run


def test_an_edit_elsewhere_compiles_nothing(run):
    assert run(unrelated="OTHER = 2") == (12, False)


def test_a_constant_two_imports_away_is_not_frozen(run):
    assert run(base="FLOOR = 5") == (52, True)


def test_a_kernel_of_another_module_is_not_frozen(run):
    assert run(steps=SOURCES["steps"].replace("2 * x", "3 * x")) == (13, True)


def test_an_upgrade_of_the_compiler_compiles_again(run, monkeypatch):
    monkeypatch.setattr(compiled.llvmlite, "__version__", "next")
    assert run() == (12, True)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_cut_short_is_made_again(run, tmp_path, suffix):
    (path,) = tmp_path.rglob(f"top.total*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    assert [run(), run()] == [(12, True), (12, False)]


@pytest.mark.slow
def test_stored_kernels_run_without_loading_the_compiler(tmp_path):
    (tmp_path / "script.py").write_text(
        "import sys, numpy as np\nfrom mvref.compiled import inner_kernel\n"
        "@inner_kernel\ndef first(x):\n    return np.exp(x[0])\n"
        "print(first(np.zeros(1)), 'numba.np.arraymath' in sys.modules)"
    )
    command = [sys.executable, tmp_path / "script.py"]
    outputs = [subprocess.check_output(command, text=True).split() for _ in range(2)]
    assert outputs == [["1.0", "True"], ["1.0", "False"]]


def test_outdated_code_is_removed(run, tmp_path):
    run(base="FLOOR = 5")
    assert len(list(tmp_path.rglob("top.total*.nbc"))) == 1
