"""Models other than the paper's train in the same framework, and then refine."""

import re
import sys
from types import ModuleType

import numpy as np

from mvref.aligners import ALIGNERS
from mvref.training.fit.trainer import fit
from tests.io.samples import disagreement, sample
from tests.training.helpers import QUIET, ROOT, configure


def test_the_documented_model_trains_and_refines(smoke, tmp_path, monkeypatch):
    page = (ROOT / "docs/training.md").read_text(encoding="utf-8")
    for path, code in re.findall(r"```\w+\n# (\S+)\n(.*?)```", page, re.S):
        if path.endswith(".py"):
            module = ModuleType(path.removesuffix(".py").replace("/", "."))
            monkeypatch.setitem(sys.modules, module.__name__, module)
            exec(code, vars(module))
        else:
            (tmp_path / path).parent.mkdir(parents=True)
            (tmp_path / path).write_text(code)
    monkeypatch.setitem(ALIGNERS, *re.search(r'Add `"(\w+)": "(\S+)"`', page).groups())

    own = f"hydra.searchpath=['file://{tmp_path}/conf']", "model=small", f"output_dir='{tmp_path}/run'"
    fit(configure(*smoke, *QUIET, *own))
    refined = sample().refine(aligner="small", weights=tmp_path / "run/weights.safetensors")
    shifts = np.array([refined[name] - points for name, points in sample().keypoints.items()])
    assert np.isfinite(shifts).all() and shifts.any()


def test_the_learned_recipe_trains_on_the_megadepth_layout(dataset, tmp_path):
    paths = f"data_root='{dataset}'", f"cache_dir='{tmp_path}'", f"output_dir='{tmp_path}'"
    short = (
        "data.stored_pairs=32",
        "data.pairs_per_scene=16",
        "data.excluded_scenes=[]",
        "trainer.max_epochs=1",
    )
    fit(configure("experiment=learned", "data=megadepth", *paths, *short, *QUIET, "trainer.accelerator=cpu"))
    refined = sample().refine(aligner="learned", weights=tmp_path / "last.ckpt")
    assert disagreement(refined) < 0.2
