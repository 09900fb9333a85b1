"""Stand-ins for the wheels for macOS, each with its own copy of a library. Linux's loader, like that of
macOS, loads a file once under however many names, and a copy of it again."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")

LOADING = "import ctypes, os\nruntime = ctypes.CDLL(os.path.dirname(__file__) + '/{}')._handle\n"
STAND_IN = "__version__ = '4.2.1'\ndef __getattr__(name): return object\n"
COMPARE = "; print(pycolmap.runtime == torch.runtime, pycolmap.__version__)"


@pytest.fixture
def python(tmp_path):
    library = next(Path(np.__file__).parent.glob("fft/*.so"))
    for name, runtime in (("pycolmap", ".dylibs/libomp.dylib"), ("torch", "lib/libomp.dylib")):
        (tmp_path / name / runtime).parent.mkdir(parents=True)
        shutil.copy(library, tmp_path / name / runtime)
        (tmp_path / name / "__init__.py").write_text(LOADING.format(runtime) + STAND_IN)

    def run(code):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", code + COMPARE]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    return run


@pytest.mark.slow
def test_pycolmap_and_torch_share_one_openmp_in_either_order(python):
    assert python("import pycolmap, torch") == "False 4.2.1\n"
    assert python("import mvref.colmap_api, pycolmap, torch") == "True 4.2.1\n"
    assert python("import torch, mvref.colmap_api, pycolmap") == "True 4.2.1\n"


@pytest.mark.slow
def test_an_upgrade_of_pycolmap_is_followed(python, tmp_path):
    python("import mvref.colmap_api, pycolmap, torch")
    source = tmp_path / "pycolmap" / "__init__.py"
    source.write_text(source.read_text().replace("4.2.1", "4.10.0"))
    assert python("import mvref.colmap_api, pycolmap, torch") == "True 4.10.0\n"


@pytest.mark.slow
def test_without_a_cache_pycolmap_loads_with_a_warning(python, tmp_path):
    (tmp_path / "cache").touch()
    assert python("import mvref.colmap_api, pycolmap, torch").startswith("False 4.2.1\npycolmap cannot share")
