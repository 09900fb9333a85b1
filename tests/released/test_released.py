"""What a release offered keeps working. Add to this folder; never change or remove what is in it."""

import inspect
import re
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import mvref
import mvref.evaluation.main  # registers a part of its config
from mvref.cli import main
from mvref.evaluation.outcome import Outcome
from mvref.io.stages import Stages
from mvref.models.learned import LearnedFeatures
from mvref.models.storage import load_model
from mvref.multiview.query import Correspondences
from mvref.options import Options
from mvref.shards import ShardStore
from mvref.training.fit import fit
from tests.training.helpers import QUIET, ROOT, configure

HERE = Path(__file__).parent


def keys(node, prefix=""):
    for key, value in node.items():
        yield from keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def surface(capsys):
    for name in mvref.__all__:
        if inspect.isfunction(function := getattr(mvref, name)):
            for place, argument in enumerate(inspect.signature(function).parameters.values()):
                if argument.kind != argument.VAR_KEYWORD:
                    yield f"{name} {argument.name}" + f" {place}" * (argument.kind != argument.KEYWORD_ONLY)
    for kind in (Options, mvref.Result, Correspondences):
        yield from (f"{kind.__name__}.{field.name}" for field in fields(kind) if field.name[0] != "_")
    for command in (
        "demo",
        "refine",
        "reconstruct",
        "benchmark scene",
        "benchmark growth",
        "benchmark graph",
    ):
        with pytest.raises(SystemExit):
            main([*command.split(), "--help"])
        yield from (
            f"{command} {flag}" for flag in re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.M)
        )
    yield from (str(path.relative_to(ROOT)) for path in (ROOT / "conf").rglob("*.yaml"))
    with initialize_config_module("mvref.conf", version_base="1.3"):
        for script in ("train", "evaluate"):
            yield from keys(OmegaConf.to_container(compose(script)), f"{script}.py ")


def test_no_name_flag_or_config_key_has_gone(capsys):
    assert set((HERE / "surface.txt").read_text().splitlines()) - set(surface(capsys)) == set()


def test_version_1_flows_open(tmp_path):
    flows = ShardStore(shutil.copytree(HERE / "v1", tmp_path / "v1"), "key").read(0, np.array([3, 4]))
    np.testing.assert_array_equal(flows.offsets, np.arange(72).reshape(2, 2, 3, 3, 2) / 8)
    assert flows.confidence.tolist() == [[1, 0.5], [0, 0.25]]


def test_version_1_results_open():
    outcome = Outcome.read(HERE / "v1/metrics.json")
    assert outcome.rows[0].metrics == {"images": 8, "position_mm": None} and outcome.curves[0].y == [0.5]
    assert (outcome.notes, outcome.failures) == (["A note."], {"other": "A cause."})
    stages = Stages(HERE / "v1/stages.json", {"matching": "a"}, [], overwrite=False)
    assert stages.finished == {"matching": "a"} and stages.wrote(HERE / "v1/report.html")


def test_version_1_weights_and_checkpoints_open_and_resume(tmp_path):
    exported, whole = (
        load_model(LearnedFeatures, HERE / "v1" / name) for name in ("weights.safetensors", "last.ckpt")
    )
    torch.testing.assert_close(exported.state_dict(), whole.state_dict(), atol=1e-3, rtol=1e-3)
    run = "experiment=smoke", "model=learned", "model.width=1", "model.depth=1", "schedule.frozen_epochs=0"
    paths = f"ckpt_path='{HERE}/v1/last.ckpt'", f"output_dir='{tmp_path}'", f"cache_dir='{tmp_path}'"
    fit(configure(*run, *paths, *QUIET, "trainer.accelerator=cpu"))
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 8
