import re

import numpy as np
import pytest
from PIL import Image

from tests.io.samples import run_python

_DEMO = """
import pathlib, sys
from mvref.cli.demo import run_camera_demo
folder = pathlib.Path(sys.argv[1])
lines = run_camera_demo(folder / "picture.png", folder / "cameras.html")
print(*lines, "torch" in sys.modules)
"""


@pytest.mark.slow
def test_cameras_get_better_and_the_picture_sharper_without_torch(tmp_path):
    done = run_python("-c", _DEMO, tmp_path)
    before, after = map(float, re.findall(r"off by ([\d.]+) degrees", done.stdout))
    assert after < before / 20 and done.stdout.split()[-1] == "False"
    with Image.open(tmp_path / "picture.png") as picture:
        grey = np.asarray(picture.convert("L").reduce(2), float)
    blurred, sharp = (np.diff(half[30:-30, 10:-10]).std() for half in np.array_split(grey, 2, axis=1))
    assert sharp > 1.2 * blurred and (tmp_path / "picture.png").stat().st_size < 400_000
